"""What photo tools write in and beside a picture, and what its folders say of it."""
