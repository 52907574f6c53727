"""What the headings of a supplier's price list mean, in the main European languages."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxpipe.reading.cells import Heading, folded

# Stems, in lower case and without accents.
_DIAMETER = (
    r"diam|\bdia\b|durchm|\bdm\b|srednic|prumer|halkaisija|atmero|диаметр|[ø⌀φ]|\bd\b|\bdim\b"
)
_INSIDE = r"inner|innen|inside|inter[ni]|\bint\b|binnen|inwendig|wewn|vnitr|in[dn]?vend|sisa|внутр"
_OUTSIDE = r"outer|outside|aussen|e[xs]ter[ni]|\bext\b|buiten|uitwendig|zewn|vnejs|ytter|наруж"
_COST = (
    r"cost|price|preis|kost|prix|cout|precio|prezz|preco|custo\b|prij[sz]|\bcen[ay]\b|koszt|pris\b"
    r"|hinta|\brate\b|tarif|\bpvp\b|\bpu\b|цена|стоимость"
)
_CLEANING = r"clean|reinig|nettoy|curage|limpie|limpez|pulizi|czyszcz"
_PRESSURE = r"pres[si]|druck|\bdruk|werkdruk|cisnien|tryc?k|давлен"
_CLASS = r"class|klass|clase|klasa|stufe|\bseri[ea]s?\b|schedule|\bgrade\b"
_ROUGHNESS = r"rough|rau[hi]|rugos|scabrez|ruwheid|chropow|drsnost|r[au]het|ruhed|шерох"


class _Meaning(NamedTuple):
    column: str
    patterns: tuple[str, ...]  # a heading must match them all
    rank: int = 1  # of several headings for one column, the lowest is read
    headloss: str | None = None  # the only formula under which it has this meaning


# The first that fits a heading is its meaning.
_MEANINGS = (
    _Meaning("cleaning_cost", (_CLEANING, _COST)),
    _Meaning("cleaning_cost", (rf"^({_CLEANING})\w*$",)),
    _Meaning("", (r"lining|relin|repair|weight|gewicht|poids|\bpeso\b|unit[ei]?\w* de |einheit$",)),
    _Meaning("cost", (_COST,)),
    _Meaning("cost", (r"^k?([€$£]|eur|euro|usd|gbp|chf) ?(/|per )",), rank=2),
    _Meaning("roughness", (r"^(hw |h w )?c( factor| value| hw)?$|^c?hw$|hazen",), headloss="H-W"),
    _Meaning("roughness", (r"^(k|ks|kb|ε|epsilon)( value| wert| mm)?$|darcy",), headloss="D-W"),
    _Meaning("roughness", (r"^n$|manning",), headloss="C-M"),
    _Meaning("roughness", (_ROUGHNESS,), rank=2),
    _Meaning("diameter", (r"^(dn|nw|nb|nps|ду)\b|nennweite|nominal (bore|(pipe )?size)",)),
    _Meaning("internal_diameter", (_INSIDE, _DIAMETER)),
    _Meaning("internal_diameter", (r"\bbore\b|lichte weite|^(di|d i|i d|dint)( mm| in)?$",)),
    _Meaning("internal_diameter", (r"^id (mm|in)$",)),
    _Meaning("outside_diameter", (_OUTSIDE, _DIAMETER)),
    _Meaning("outside_diameter", (r"^(od|o d|de|da|dext)( mm| in)?$",)),
    _Meaning("diameter", (r"nomin|nenn", _DIAMETER)),
    _Meaning("diameter", (_DIAMETER,), rank=2),
    _Meaning("diameter", (r"\bsize\b|dimension|abmessung|grosse|taille|medida|\bmaat\b",), rank=3),
    _Meaning("wall", (r"wall|thickness|wand|epaisseur|espes[os]|spessore|grubosc|^[es]n?$",)),
    _Meaning("sdr", (r"^s?dr$",)),
    _Meaning("pn", (r"^pn\b",)),
    _Meaning("class", (_CLASS,)),
    _Meaning("pressure_rating", (rf"{_PRESSURE}|rating|^(pfa|mop|pms)\b",)),
    _Meaning("material", (r"materia|werkstoff|matiere|материал",)),
    _Meaning("product", (r"^(produ[ckt]+o?|produit|prodotto)( name)?$",)),
    _Meaning("price_unit", (r"^(units?|uom|per|unite|unidad|unidade|unita|eenheid|me)$",)),
)
_PRICE_UNIT = re.compile(r"(preis|mengen)?einheit|price unit|unite? de (prix|vente)")
_OWN_NAMES = {meaning.column for meaning in _MEANINGS}


def name_columns(headings: Sequence[Heading], headloss: str) -> list[str]:
    """The column that each heading stands for, or "" if it has no use."""
    meanings = [_meaning_of(heading, headloss) for heading in headings]
    names = [
        meaning.column
        if meaning.rank == min(other.rank for other in meanings if other.column == meaning.column)
        else ""
        for meaning in meanings
    ]
    # "ID" is the bore only beside a unit or an outside diameter. Elsewhere it may number the rows.
    for place, heading in enumerate(headings):
        is_measured = heading.unit or "outside_diameter" in names
        if heading.name == "id" and "internal_diameter" not in names:
            names[place] = "internal_diameter" if is_measured else "id"
    if "diameter" not in names:
        for stand_in in ("outside_diameter", "internal_diameter"):
            if stand_in in names:
                return ["diameter" if name == stand_in else name for name in names]
    return names


def is_outside_diameter(heading: Heading) -> bool:
    """Whether a heading says that its diameters are measured over the wall."""
    words = f"{_words(heading.name)} {_words(heading.unit)}"
    return re.search(rf"{_OUTSIDE}|\b(od|o d|da|dext)\b|^de\b", words) is not None


def implied_unit(heading: Heading) -> str:
    """The unit that a heading has by definition: DN is in millimetres and PN in bar."""
    words = _words(heading.name)
    units = {r"^(dn|nw|ду)\b|nennweite": "mm", r"^nps\b": "in", r"^(pn|pfa)\b|nenndruck": "bar"}
    return next((unit for pattern, unit in units.items() if re.search(pattern, words)), "")


def _meaning_of(heading: Heading, headloss: str) -> _Meaning:
    words = _words(heading.name) or _words(heading.unit)
    if re.search(_DIAMETER, words) and re.search(_INSIDE, _words(heading.unit)):
        return _Meaning("internal_diameter", patterns=())  # as in "Diameter (internal)"
    if heading.name in _OWN_NAMES:
        return _Meaning(heading.name, patterns=(), rank=0)
    if _PRICE_UNIT.fullmatch(words):
        return _Meaning("price_unit", patterns=())
    for meaning in _MEANINGS:
        fits = all(re.search(pattern, words) for pattern in meaning.patterns)
        if fits and meaning.headloss in (None, headloss):
            return meaning
    return _Meaning("", patterns=())


def _words(text: str) -> str:
    return " ".join(re.split(r"[\s_.,:-]+", folded(text))).strip()
