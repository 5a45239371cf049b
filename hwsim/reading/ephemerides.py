"""Attitude ephemerides: CCSDS AEM, as text or XML, and STK's .a files."""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation

from pff.errors import InputError
from pff.reading.records import lines_of
from pff.reading.tables import Table, check_size
from pff.reading.text import note, plain_signs

AEM = re.compile(r"\s*(?:CCSDS_AEM_VERS|(?:<\?xml[^>]*>\s*)?(?:<!--.*?-->\s*)*<(?:\w+:)?aem\b)", re.I | re.S)
STK = re.compile(r"(?:\s*#.*\n)*\s*stk\.v\.", re.I)
MARKED_WITHIN = 10_000  # characters
BODY_FRAME = re.compile(r"SC_BODY|INSTRUMENT|SENSOR|STARTRACKER|GYRO|ACTUATOR|ACC_|AST_|CSS|DSS|ESA_|IMU")
# For each of STK's formats: what a row begins with, and how many numbers follow the time.
STK_FORMATS = {
    "quaternions": ("xyzw", 4),
    "quatscalarfirst": ("wxyz", 4),
    "quatangvels": ("xyzw", 7),
    "eulerangles": ("euler", 3),
    "euleranglesandrates": ("euler", 6),
    "ypranglesandrates": ("ypr", 6),
    "yprangles": ("ypr", 3),
    "dcm": ("matrix", 9),
    "dcmangvels": ("matrix", 12),
}
SIZES = {"xyzw": 4, "wxyz": 4, "euler": 3, "ypr": 3, "matrix": 9}


@dataclass
class Segment:
    """Rows of a time and an attitude, with the keywords that say how to read them."""

    keywords: dict[str, str] = field(default_factory=dict)
    rows: list[tuple[int, list[str]]] = field(default_factory=list)
    form: str = ""  # a key of SIZES
    sequence: str = ""  # of the rotations, for angles
    inverted: bool = False  # it turns the body into the reference frame


def is_ephemeris(text: str) -> bool:
    return any(mark.match(text, 0, MARKED_WITHIN) for mark in (AEM, STK))


def parse_ephemeris(text: str, source: str, unit: str | None) -> tuple[Table, Rotation]:
    """A table whose first column is the time, and the body's attitude in each row."""
    check_size(source, text.count("\n"), SIZES["xyzw"])
    text, is_xml = plain_signs(text), text.lstrip().startswith("<")
    if STK.match(text, 0, MARKED_WITHIN):
        segments = [_stk(text, source)]
    else:
        segments = _aem_xml(text, source) if is_xml else _aem_text(text, source)
        segments = [_aem_meaning(segment, source) for segment in segments if segment.rows]
    if not segments or not segments[0].rows:
        raise InputError(f"{source}: has no rows of attitude")
    for key in ("REF_FRAME_A", "REF_FRAME_B", "TIME_SYSTEM"):
        if len({segment.keywords.get(key) for segment in segments}) > 1:
            raise InputError(f"{source}: its segments differ in {key}; keep those that agree")
    for before, segment in pairwise(segments):
        if before.rows[-1][1][0] == segment.rows[0][1][0]:  # they share the instant at which they meet
            before.rows.pop()
    segments = [segment for segment in segments if segment.rows]
    for segment in segments:
        stated = f"quaternion_{segment.form}" if SIZES[segment.form] == 4 else "deg"
        if unit not in (None, stated):
            held = "matrices" if segment.form == "matrix" else stated
            raise InputError(f'{source}: holds {held}, but the scenario has unit = "{unit}"; remove it')
    turns = [_turns(_table(source, [segment], SIZES[segment.form], is_xml), segment) for segment in segments]
    return _table(source, segments, 0, is_xml), Rotation.concatenate(turns)


def quaternions(table: Table, xyzw: list[int]) -> Rotation:
    parts = np.column_stack([table.numbers(column) for column in xyzw])
    for (row,) in np.argwhere(abs(np.linalg.norm(parts.clip(-2, 2), axis=1) - 1) > 1e-3):
        raise table.error(row, min(xyzw), "begins a quaternion whose length is not 1")
    return Rotation.from_quat(parts)


def _table(source: str, segments: list[Segment], size: int, is_xml: bool) -> Table:
    lines, rows = zip(*(row for segment in segments for row in segment.rows), strict=True)
    counted_in, keywords = "row" if is_xml else "line", segments[0].keywords
    for line, row in zip(lines, rows, strict=True):
        if len(row) <= size:
            raise InputError(f"{source}, {counted_in} {line}: needs a time and {size} numbers")
    header = [f"time ({keywords.get('TIME_SYSTEM', 'UTC')})", *map(str, range(2, size + 2))]
    unit_row = [keywords.get("TIMEFORMAT", ""), *[""] * size]
    columns = [[row[column] for row in rows] for column in range(size + 1)]
    return Table(source, size + 1, header, unit_row, columns.__getitem__, lines, counted_in)


def _turns(table: Table, segment: Segment) -> Rotation:
    """Both standards give the turn that carries the reference axes onto the body's."""
    if SIZES[segment.form] == 4:
        turns = quaternions(table, [1 + segment.form.index(part) for part in "xyzw"])
        return turns.inv() if segment.inverted else turns
    numbers = np.column_stack([table.numbers(column) for column in range(1, table.width)])
    if segment.form == "matrix":
        matrices = numbers.clip(-2, 2).reshape(-1, 3, 3).mT
        skew = abs(matrices @ matrices.mT - np.eye(3)).max(axis=(1, 2))
        for (row,) in np.argwhere((skew > 1e-3) | (np.linalg.det(matrices) < 0)):
            raise table.error(row, 1, "begins a matrix that is not a rotation")
        return Rotation.from_matrix(matrices)
    axes = segment.sequence.translate(str.maketrans("123", "XYZ"))
    if not re.fullmatch(r"([XYZ])(?!\1)([XYZ])(?!\2)[XYZ]", axes) or (
        segment.form == "ypr" and len(set(axes)) < 3
    ):
        raise InputError(
            f"{table.source}: {segment.sequence[:20]!r} is not a sequence of rotations, such as 321"
        )
    if segment.form == "ypr":  # always listed as yaw, pitch and roll, and turned about the fixed axes
        numbers, axes = numbers[:, ["ZYX".index(axis) for axis in axes]], axes.lower()
    turns = Rotation.from_euler(axes, numbers, degrees=True)
    return turns.inv() if segment.inverted else turns


def _aem_text(text: str, source: str) -> list[Segment]:
    segments, in_data = [Segment()], False
    for number, line in lines_of(text, source):
        words = line.upper().split()
        if not words or words[0] in ("COMMENT", "META_STOP"):
            continue
        if words[0] == "META_START":
            segments.append(Segment())
        elif words[0] in ("DATA_START", "DATA_STOP"):
            in_data = words[0] == "DATA_START"
        elif in_data:
            segments[-1].rows.append((number, words))
        elif "=" in line:
            key, _, value = line.upper().partition("=")
            segments[-1].keywords[key.strip()] = value.strip()
        else:
            raise InputError(f"{source}, line {number}: is neither a keyword nor after DATA_START")
    if in_data:
        note(f"{source}: has no DATA_STOP, so it may have been cut short")
    return segments


def _aem_xml(text: str, source: str) -> list[Segment]:
    def leaves(element: ElementTree.Element) -> list[tuple[str, str]]:
        found = (leaf for leaf in element.iter() if not len(leaf))
        return [(leaf.tag.rpartition("}")[2].upper(), (leaf.text or "").strip().upper()) for leaf in found]

    try:
        root = ElementTree.fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{source}: cannot be read as XML: {error}") from None
    segments, count = [], 0
    for element in root.iterfind(".//{*}segment"):
        segment = Segment(dict(leaf for part in element.iterfind("{*}metadata") for leaf in leaves(part)))
        first = segment.keywords.get("QUATERNION_TYPE") == "FIRST"
        order = ("QC", "Q1", "Q2", "Q3") if first else ("Q1", "Q2", "Q3", "QC")
        for state in element.iterfind(".//{*}attitudeState"):
            cells, count = [leaf for leaf in leaves(state) if leaf[0] != "COMMENT"], count + 1
            named = dict(cells)
            values = (
                [named.get(key, "") for key in ("EPOCH", *order)] if "QC" in named else [c for _, c in cells]
            )
            segment.rows.append((count, values or [""]))
        segments.append(segment)
    return segments


def _aem_meaning(segment: Segment, source: str) -> Segment:
    keywords = segment.keywords
    kind = keywords.get("ATTITUDE_TYPE", "")
    if kind.startswith("QUATERNION"):
        segment.form = "wxyz" if keywords.get("QUATERNION_TYPE") == "FIRST" else "xyzw"
    elif kind.startswith("EULER_ANGLE"):
        segment.form, segment.sequence = "euler", keywords.get("EULER_ROT_SEQ", "")
    else:
        raise InputError(f"{source}: ATTITUDE_TYPE is {kind[:40]!r}; export QUATERNION or EULER_ANGLE")
    a_is_body, b_is_body = (bool(BODY_FRAME.match(keywords.get(f"REF_FRAME_{f}", ""))) for f in "AB")
    segment.inverted = (keywords.get("ATTITUDE_DIR") == "B2A") != (a_is_body and not b_is_body)
    return segment


def _stk(text: str, source: str) -> Segment:
    segment, count = Segment({"TIMEFORMAT": "EpSec"}), 0
    for number, line in lines_of(text, source):
        words = line.partition("#")[0].split()
        if not words:
            continue
        if count and words[0].upper() == "END":
            break
        if count:  # a time may be several words: 1 Jan 2026 12:00:00
            if len(words) <= count:
                raise InputError(f"{source}, line {number}: needs a time and {count} numbers")
            segment.rows.append((number, [" ".join(words[:-count]), *words[-count:]]))
        elif words[0].lower().startswith("attitudetime"):
            kind = words[0].lower().removeprefix("attitudetime")
            if kind not in STK_FORMATS:
                raise InputError(
                    f"{source}, line {number}: export AttitudeTimeQuaternions, not {words[0][:40]}"
                )
            segment.form, count = STK_FORMATS[kind]
        else:
            segment.keywords[words[0].upper()] = " ".join(words[1:])
    segment.sequence = segment.keywords.get("SEQUENCE", "313" if segment.form == "euler" else "321")
    promised = segment.keywords.get("NUMBEROFATTITUDEPOINTS", str(len(segment.rows)))
    if segment.rows and promised != str(len(segment.rows)):
        note(
            f"{source}: NumberOfAttitudePoints is {promised[:20]}, but all {len(segment.rows)} rows are read"
        )
    return segment
