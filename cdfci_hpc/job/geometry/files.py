"""XYZ, extended XYZ and Z-matrix files, as the lines that `parse_geometry` reads."""

import re
from dataclasses import dataclass

from cdfci_hpc.job.geometry.lines import CHARGE_LINE

_XYZ_SUFFIXES = (".xyz", ".extxyz")
_GAUSSIAN_SUFFIXES = (".com", ".gjf", ".gzmat")
_PAIR = re.compile(r'(\w+)\s*=\s*(?:"([^"]*)"|(\S+))')


@dataclass(frozen=True)
class Frame:
    text: str
    charge: int | None = None
    multiplicity: int | None = None
    """As an extended XYZ file states them."""
    comment: str = ""
    is_periodic: bool = False


def names_a_file(atoms: str) -> bool:
    """No geometry is one line that ends in a suffix, or holds a slash."""
    return re.fullmatch(r"[^\n]*(\.[A-Za-z]\w*|/[^\n;]*)", atoms) is not None and "#" not in atoms


def _declared_columns(properties: str) -> tuple[int, int]:
    """Where the element and x are, from `name:type:count:...`."""
    parts, first, starts = properties.split(":"), 0, {}
    if len(parts) % 3 or not all(re.fullmatch(r"[0-9]{1,4}", count) for count in parts[2::3]):
        raise ValueError("Properties must be a list of name:type:count")
    for name, count in zip(parts[::3], parts[2::3], strict=True):
        starts[name.lower()], first = first, first + int(count)
    element = next((starts[k] for k in ("species", "symbols", "z", "numbers") if k in starts), None)
    position = starts.get("pos", starts.get("positions"))
    if element is None or position is None:
        raise ValueError("Properties must declare `species` or `Z`, and `pos`")
    return element, position


def _stated(metadata: dict[str, str], *keys: str) -> int | None:
    text = next((metadata[key] for key in keys if key in metadata), "")
    return int(float(text)) if re.fullmatch(r"[-+]?[0-9]{1,3}(\.0*)?", text) else None


def _frame(comment: str, lines: list[str]) -> Frame:
    metadata = {key.lower(): quoted or bare for key, quoted, bare in _PAIR.findall(comment)}
    element, x = _declared_columns(metadata["properties"]) if "properties" in metadata else (0, 1)
    rows = [line.split() for line in lines]
    return Frame(
        "\n".join(" ".join(row[element : element + 1] + row[x : x + 3]) for row in rows),
        _stated(metadata, "charge", "total_charge"),
        _stated(metadata, "multiplicity", "mult", "spin_multiplicity"),
        comment,
        "t" in metadata.get("pbc", "T" * ("lattice" in metadata)).lower(),
    )


def _is_count(line: str) -> bool:
    return re.fullmatch(r"\s*[0-9]{1,6}\s*", line) is not None


def _xyz_frames(text: str) -> list[Frame]:
    lines, frames, at = text.rstrip().split("\n"), list[Frame](), 0
    while at < len(lines):
        if not lines[at].strip():
            at += 1
            continue
        if not _is_count(lines[at]):
            raise ValueError(f"line {at + 1}: a frame of an XYZ file begins with its atom count")
        end = next((n for n in range(at + 2, len(lines)) if _is_count(lines[n])), len(lines))
        atoms = [line for line in lines[at + 2 : end] if line.strip()]
        if not atoms or len(atoms) != int(lines[at]):
            raise ValueError(
                f"line {at + 1} announces {int(lines[at])} atoms, "
                f"but {len(atoms)} lines follow the comment"
            )
        try:
            frames.append(_frame(lines[at + 1], atoms))
        except ValueError as error:
            raise ValueError(f"line {at + 2}: {error}") from None
        at = end
    return frames or [Frame("")]


def _after_the_title(text: str) -> str:
    """A Gaussian input has a route and a title, each closed by a blank line."""
    route = re.search(r"(?ms)^\s*#.*?(?=^\s*$)", text)
    if route and re.search(r"(?i)\bunits\b", route[0]):
        raise ValueError("the route sets Units; take that out, and set molecule.unit")
    lines = text.split("\n")
    starts = (n for n, line in enumerate(lines) if CHARGE_LINE.fullmatch(line))
    return "\n".join(lines[next((n for n in starts if n == 0 or not lines[n - 1].strip()), 0) :])


def frames_of(text: str, suffix: str = "") -> list[Frame]:
    """Without a suffix that tells, XYZ is known by its count above Cartesian lines."""
    lines = text.strip().split("\n")
    looks_like_xyz = len(lines) > 2 and _is_count(lines[0]) and len(lines[2].split()) == 4
    if suffix.lower() in _XYZ_SUFFIXES or looks_like_xyz or "Properties=" in text:
        return _xyz_frames(text)
    return [Frame(_after_the_title(text) if suffix.lower() in _GAUSSIAN_SUFFIXES else text)]
