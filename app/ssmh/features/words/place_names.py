"""Names of places that the gazetteer lacks."""

from ssmh.features.words.carried import without_accents, word_key

_COUNTRIES = """
Brunei/Brunei Darussalam; Czechia/Czech Republic; Eswatini/Swaziland; Ivory Coast/Cote d'Ivoire;
DR Congo/Congo, The Democratic Republic of the; Falkland Islands/Falkland Islands (Malvinas);
Iran/Iran, Islamic Republic of; Laos/Lao People's Democratic Republic; Libya/Libyan Arab Jamahiriya;
Micronesia/Micronesia, Federated States of; Moldova/Moldova, Republic of; Myanmar/Burma;
Netherlands/Holland; North Korea/Korea, Democratic People's Republic of; North Macedonia/Macedonia;
Palestine/Palestinian Territory; Russia/Russian Federation; Saint Barthélemy/Saint Bartelemey;
South Korea/Korea/Korea, Republic of; Syria/Syrian Arab Republic; Turkey/Türkiye; Macao/Macau;
Tanzania/Tanzania, United Republic of; United Arab Emirates/UAE; United States/USA/America;
United Kingdom/UK/Britain/Great Britain; Vatican City/Vatican/Holy See (Vatican City State);
British Virgin Islands/Virgin Islands, British; US Virgin Islands/Virgin Islands, U.S.
"""
_CITIES = """
Antwerp/Antwerpen; Bruges/Brugge; Brussels/Bruxelles; Cologne/Köln; Copenhagen/København;
Florence/Firenze; Geneva/Genève; Genoa/Genova; Ghent/Gent; Gothenburg/Göteborg; Hanover/Hannover;
Ho Chi Minh City/Saigon; Kyiv/Kiev; Lisbon/Lisboa; Lucerne/Luzern; Marrakesh/Marrakech;
Milan/Milano; Mumbai/Bombay; Munich/München; Naples/Napoli; New York City/NYC; Nuremberg/Nürnberg;
Padua/Padova; Prague/Praha; Rome/Roma; Saint Petersburg/St Petersburg; Seville/Sevilla;
The Hague/Den Haag; Turin/Torino; Venice/Venezia; Vienna/Wien; Warsaw/Warszawa
"""


def _rows(table: str) -> list[list[str]]:
    return [row.strip().split("/") for row in table.split(";")]


USUAL_COUNTRY = {name: row[0] for row in _rows(_COUNTRIES) for name in row}
"""What a country is called in everyday English."""
SAME_PLACE = {
    without_accents(word_key(name)): [without_accents(word_key(other)) for other in row]
    for row in _rows(_COUNTRIES) + _rows(_CITIES)
    for name in row
}
"""The keys of all a place's names, by each of them, without accents."""
