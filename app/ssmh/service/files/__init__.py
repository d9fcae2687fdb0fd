"""The files behind items: finding, showing, keeping and downloading them."""
