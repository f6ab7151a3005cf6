"""Scores a row from a table model's file, by the text of docs/internals/encoding.rst alone."""

import bisect
import itertools
import json
import math
import re
import struct
import unicodedata
from datetime import datetime, timezone
from zoneinfo import ZoneInfo

import numpy as np

MISSING_WORDS = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", "\\n"}
BLANKS = "".join(map(chr, range(0x21)))
DROPPED = "['\u2019\xad\u200c\u200d\ufe0f\ufeff]"
BLANK = "\x00-\x20\x7f-\xa0\u2000-\u200b\u3000"
SINGLE = (
    "!-/:-@\\[-`{-~\xa1-\xbf\xd7\xf7\u060c\u061f\u0964\u0e00-\u109f\u1780-\u17ff\u200c-\u2fff"
    "\u3001-\u9fff\uf900-\ufaff\uff00-\U0010ffff"
)


def mix(x):
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31


def key_of(value):
    if isinstance(value, float):
        return mix(int.from_bytes(struct.pack("<d", value + 0.0), "little"))
    state = 0xCBF29CE484222325
    for byte in value.encode():
        state = (state ^ byte) * 0x100000001B3 % 2**64
    return mix(state)


def bucket(key, buckets):
    return (key >> 32) * buckets >> 32


def fold(character):
    code = ord(character)
    code -= 0xFEE0 * (0xFF01 <= code <= 0xFF5E)
    cased = [(0x41, 0x5A), (0xC0, 0xDE), (0x100, 0x177), (0x179, 0x17E), (0x391, 0x3AB)]
    cased += [(0x400, 0x42F), (0x1EA0, 0x1EFF)]
    if any(low <= code <= high for low, high in cased):
        return chr(code).lower()[0]
    return chr(code).replace("ς", "σ")


def tokens_of(text):
    text = re.sub(DROPPED, "", "".join(map(fold, text)))
    return [
        "".join(letter for at, letter in enumerate(run) if len(run[:at].encode()) < 120)
        for run in re.findall(f"[{SINGLE}]|[^{SINGLE}{BLANK}]+", text)
    ]


def with_pairs(tokens):
    return tokens + [f"{first} {second}" for first, second in itertools.pairwise(tokens)]


def runs_of(tokens):
    words = [f"_{token}_" for token in tokens if not re.match(f"[{SINGLE}]", token)]
    return [word[at : at + n] for word in words for n in (3, 4) for at in range(len(word) - n + 1)]


def with_plain_spaces(cell, column):
    is_name = column.get("revised") and column["kind"] != "text" and not column.get("opaque")
    return re.sub("[\u00a0\u202f]", " ", cell) if is_name and isinstance(cell, str) else cell


def cleaned(cell):
    text = "" if cell is None else unicodedata.normalize("NFC", str(cell)).strip(BLANKS)
    return None if text.lower() in MISSING_WORDS else text


def category_of(cell):
    text = cleaned(cell)
    if text is not None:
        return {"true": "1", "false": "0"}.get(text.lower(), re.sub(r"^(-?\d+)\.0+$", r"\1", text))


def seconds_of(moment, column):
    """For a time that has no zone, or is in the training rows' own, or one that has a name."""
    zone = column.get("zone", "")
    if moment.tzinfo and not column.get("revised"):
        return moment.timestamp()
    if moment.tzinfo and zone[:1].isalpha():
        moment = moment.astimezone(ZoneInfo(zone))
    return moment.replace(tzinfo=timezone.utc).timestamp()


class Scorer:
    def __init__(self, path):
        with np.load(path) as file:
            self.arrays = dict(file)
        header = json.loads(self.arrays["header"].tobytes())
        self.encoding = header["encoder"]["values"]
        self.weights = self.arrays.get("weights", np.zeros(header["shape"]))
        if "positions" in self.arrays:
            self.weights.flat[self.arrays["positions"]] = self.arrays["values"]
        self.factors = self.arrays.get("factors")
        if "factors_positions" in self.arrays:
            self.factors = np.zeros((len(self.weights), header["factors"]))
            self.factors.flat[self.arrays["factors_positions"]] = self.arrays["factors_values"]

    def array(self, place):
        return self.arrays[f"encoder_{place[0]}"][place[1] : place[2]]

    def level(self, field, value):
        if value is None:
            return 0
        if isinstance(field["known"], dict):
            offsets, text = (self.array(field["known"][name]) for name in ("offsets", "text"))
            known = [text[a:b].tobytes().decode() for a, b in itertools.pairwise(offsets)]
        else:
            known = self.array(field["known"]).tolist()
        if field["reading"] == "bins":
            return 1 + bisect.bisect_right(known, value)
        if value in known:
            return 1 + known.index(value)
        return 1 + len(known) + bucket(key_of(value), field["buckets"])

    def levels(self, field, row):
        """Each with its amount."""
        column = self.encoding["columns"][field["column"]]
        cell = with_plain_spaces(row[column["name"]], column)
        if field["reading"] == "items":
            return self.items(field, column, cell)
        if split := {"tokens": with_pairs, "letters": runs_of}.get(field["reading"]):
            return [(self.level(field, each), 1) for each in split(tokens_of(cleaned(cell) or ""))]
        if field["reading"] == "categories" or cell is None:
            return [(self.level(field, category_of(cell)), 1)]
        x = seconds_of(cell, column) if isinstance(cell, datetime) else float(cell)
        x = x % field["period"] if field["period"] else x
        return [(self.level(field, x // field["unit"] if field["unit"] else x), 1)]

    def items(self, field, column, cell):
        if isinstance(cell, list):
            vector = column.get("vector", all(isinstance(item, float) for item in cell))
            pairs = enumerate(cell) if vector else [(name, 1) for name in cell]
        else:
            pairs = cell.items()
        name_of = str if column.get("opaque") else category_of
        items = [(self.level(field, name_of(with_plain_spaces(n, column))), x) for n, x in pairs]
        if "scales" in field:
            scales = self.array(field["scales"])
            return [(level, max(-16, min(x * scales[level], 16))) for level, x in items]
        return items

    def margins(self, row):
        total, first = self.arrays["intercept"].astype(float), 0
        vectors = []
        for term in self.encoding["terms"]:
            fields = [self.encoding["fields"][view["field"]] for view in term["views"]]
            has_text = any(field["reading"] in ("tokens", "letters") for field in fields)
            entries = {}
            for combination in itertools.product(*(self.levels(field, row) for field in fields)):
                cell, value = 0, 1.0
                for view, (level, amount) in zip(term["views"], combination, strict=True):
                    groups = self.array(view["groups"]) if "groups" in view else range(level + 1)
                    group = int(groups[min(level, len(groups) - 1)])
                    cell = (cell * view["size"] + group) % 2**64
                    value *= amount * (self.array(view["values"])[level] if "values" in view else 1)
                place = bucket(mix(cell), term["buckets"]) if term["buckets"] else cell
                earlier = [entries[place]] if place in entries else []
                entries[place] = (max if has_text else sum)([*earlier, value])
            norm = math.hypot(*entries.values()) if has_text else 1
            for place, value in entries.items():
                total += term["scale"] * value / norm * self.weights[first + place]
                if self.factors is not None:
                    vectors.append(term["scale"] * value / norm * self.factors[first + place])
            first += term["buckets"] or math.prod(view["size"] for view in term["views"])
        return total + sum(a @ b for a, b in itertools.combinations(vectors, 2))
