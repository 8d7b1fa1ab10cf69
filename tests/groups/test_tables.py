"""Tables as people save them, and what is said of those that cannot be read with certainty."""

import datetime

import numpy as np
import openpyxl
import pytest

import hmpmas
from hmpmas.problem.evaluate import evaluate

AGES = ["0-4", "5 to 64", "Älter"]
GRID = [[1.5, 2.25, 3], [4, 0.5, 6], [7, 1800, 0.125]]
COLUMN = [1.5, 2000, 3]


def load(folder, content, left="C[a, b]", group=AGES, section="parameters", dated=None, **keys):
    path = folder / "table"
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    document = {
        "time": {"end": 4, **(dated or {})},
        "groups": {"age": group},
        "indices": {"a": "age", "b": "age"},
    }
    document |= {section: {left: {"file": str(path), **keys}}, "initial": {"x[a]": 0}}
    return hmpmas.load(document | {"dynamics": {"x[a]": left if section == "series" else 1}})


def grid(*arguments, **keys):
    return np.reshape(list(load(*arguments, **keys).parameters.values()), (3, 3)).tolist()


def column(folder, content, **keys):
    return list(load(folder, content, "N[a]", **keys).parameters.values())


def text(delimiter=",", mark=".", header=None, labels=None, order=(0, 1, 2)):
    rows = [
        [*([labels[i]] if labels else []), *(f"{GRID[i][j]:g}".replace(".", mark) for j in order)]
        for i in order
    ]
    return "\n".join(delimiter.join(row) for row in ([header] if header else []) + rows) + "\n"


LABELLED = text(header=["", *AGES], labels=AGES)
GRIDS = {
    "bare": text(),
    "spaces": text("   "),
    "spaces and decimal commas": text(" ", ","),
    "tabs": text("\t"),
    "semicolons and decimal commas": text(";", ","),
    "pipes": text("|"),
    "a header": text(header=AGES),
    "labels": text(labels=AGES),
    "both": LABELLED,
    "a named corner": text(header=["age", *AGES], labels=AGES),
    "no corner, as R writes": text(header=AGES, labels=AGES),
    "another order": text(header=["", *AGES[::-1]], labels=AGES, order=(2, 1, 0)),
    "numbered by pandas": text(header=["", "0", "1", "2"], labels=["0", "1", "2"]),
    "a numbered header alone": text(header=["0", "1", "2"]),
    "a title": "Contacts, Italy, 2020\n\n" + LABELLED,
    "a title and no header": "Contacts per day\n" + text(),
    "a padded title and a note": "Contacts,,,\n,,,\n" + LABELLED + ",,,\nSource: a survey,,,\n",
    "empty rows and columns": "".join(f",{line},,\n\n" for line in LABELLED.splitlines()),
    "Excel's hint": "sep=;\n" + text(";", ","),
    "quotes": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in LABELLED.splitlines()),
    "thousands": LABELLED.replace("1800", '"1,800"'),
    "a typeset dash": LABELLED.replace("0-4", "0–4"),
    "Windows": LABELLED.replace("\n", "\r\n").encode("utf-8-sig"),
    "Windows-1252": LABELLED.encode("cp1252"),
    "UTF-16": LABELLED.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac": LABELLED.replace("\n", "\r"),
}


@pytest.mark.parametrize("group", [AGES, 3], ids=["labelled", "counted"])
@pytest.mark.parametrize("name", GRIDS)
def test_a_grid_reads_the_same_however_it_was_saved(tmp_path, name, group):
    is_reversed = name == "another order" and group == 3
    assert grid(tmp_path, GRIDS[name], group=group) == (np.flip(GRID).tolist() if is_reversed else GRID)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("1.5\n2000\n3", {}),
        ("people\n1,5\n2000\n3", {}),
        ("1.5,2000,3", {}),
        ("Älter,0-4,5 to 64\n3,1.5,2000", {}),
        ("age;n\nÄlter;3\n0-4;1,5\n5 to 64;2.000", {}),
        ("code,age,n,m\nx,Älter,3,0\ny,0-4,1.5,0\nz,5 to 64,2000,0", {"value": "n"}),
        ("0,1.5\n1,2000\n2,3", {}),
        ("0,1.5\n5,2000\n65,3", {"value": 2}),
        ("age,n\n0-4,1.5\n5 to 64,2000\nÄlter,3\nTotal,NA", {"others": "ignore"}),
        ("age,n\np,1.5\nq,2000\nr,3", {"labels": "ignore"}),
        ("year,age,n\n2019,0-4,9\n2020,0-4,1.5\n2020,5 to 64,2000\n2020,Älter,3", {"where": {"year": 2020}}),
        ("age,n\n0-4,1\n0-4,0.5\n5 to 64,2000\nÄlter,3", {"keys": ["age"], "repeats": "add"}),
        ("age;n\n0-4;1.500\n5 to 64;2000\nÄlter;3", {"decimal": "."}),
        ("age,n\n0-4,1.5\n5 to 64,2000\nÄlter,3".encode("cp850"), {"encoding": "cp850"}),
    ],
)
def test_a_column(tmp_path, content, keys):
    assert column(tmp_path, content, **keys) == COLUMN


def test_long_form_with_absent_pairs(tmp_path):
    content = "Flows in 2011\nn,to,from\n5,Älter,0-4\n7,0-4,5 to 64\n"
    assert grid(tmp_path, content, keys=["from", "to"]) == [[0, 0, 5], [7, 0, 0], [0, 0, 0]]
    for first in (0, 1):
        numbered = f"{first},{first + 2},5\n{first + 1},{first},7\n"
        assert grid(tmp_path, numbered, group=3, keys=[1, 2], value=3) == [[0, 0, 5], [7, 0, 0], [0, 0, 0]]


def test_a_group_from_a_column(tmp_path):
    (tmp_path / "places.csv").write_text('Places\nplace,n\nNorth East,1\n"b,c",2\nNorth East,3\n007,4\n')
    group = {"file": str(tmp_path / "places.csv"), "column": "place"}
    assert load(tmp_path, "1\n2\n3", "N[a]", group).groups["age"] == ("North East", "b,c", "007")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Contacts"],
        [],
        [None, None, *AGES],
        *([None, age, *row] for age, row in zip(AGES, GRID, strict=True)),
    ):
        book.active.append(row)
    book.create_sheet("Daily").append([datetime.date(2021, 1, 3), 8])
    book.save(tmp_path / "table")
    assert grid(tmp_path, None, sheet="Sheet") == grid(tmp_path, None, sheet=1) == GRID
    assert series(tmp_path, None, sheet="Daily", between="amounts") == [0, 0, 8, 0]
    with pytest.raises(hmpmas.InputError, match=r"2 sheets.*\n.*`Sheet`, `Daily`"):
        grid(tmp_path, None)
    (tmp_path / "table").write_bytes((tmp_path / "table").read_bytes()[:900])
    with pytest.raises(hmpmas.InputError, match="cannot be read"):
        grid(tmp_path, None)


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (LABELLED.replace("0.5", ""), {}, "an empty cell in column 3 in `.*table`, row 3"),
        (LABELLED.replace("0.5", "NA"), {}, "`NA` in column 3 in .*, row 3"),
        (text().replace("1.5", "#N/A"), {}, "`#N/A` in column 1 in .*, row 1"),
        (LABELLED.replace("1.5", "#DIV/0!"), {}, "`#DIV/0!` in column 2 in .*, row 2"),
        (
            "a,b,n\n0-4,0-4,#REF!\nÄlter,0-4,2\nÄlter,Älter,2",
            {"keys": [1, 2]},
            "`#REF!` in column 3 in .*, row 2",
        ),
        (text().replace("0.5", "x"), {}, "`x` in column 2 in .*, row 2"),
        (text().replace("0.125", "inf"), {}, "`inf` in column 3"),
        (text().replace(",6", ""), {}, "an empty cell in column 3 in .*, row 2"),
        (text().replace("0.5", "0,5"), {}, "4 cells in .*, row 2"),
        (text() + "1,1,1\n", {}, "4 rows of numbers"),
        (
            LABELLED.replace("\nÄlter", "\nAlter"),
            {},
            "unknown label `Alter` in .*, row 4(.|\n)*did you mean `Älter`",
        ),
        (LABELLED.replace("\nÄlter", "\n0-4"), {}, "the label `0-4` again in .*, row 4"),
        (text(header=AGES[::-1]), {}, "different orders"),
        (text(header=["", *AGES[::-1]], labels=AGES), {"group": 3}, "different orders"),
        ("a,b,n\n0-4,0-4,1\n0-4,0-4,2", {"keys": ["a", "b"]}, "again in .*, row 3.*also in row 2"),
        ("a,b,n\n0-4,0-4,1", {"keys": ["a", "c"]}, "no column `c`"),
        ("a,b,n,m\n0-4,0-4,1,2", {"keys": ["a", "b"]}, "2 columns of numbers"),
        ("a,b,n\n0-4,0-4,1", {"keys": ["a", "b"], "where": {"a": "5"}}, "no row whose `a` is `5`"),
        ("1.500;2;3\n4;5;6\n7;8;9", {}, "may mean 1.500 or 1500"),
        (text(), {"sheet": "Italy"}, "plain text"),
        (text(), {"vaule": 2}, "did you mean `value`"),
        ("", {}, "nothing in"),
        (b"\x00\x01\x02\x00\x00\x00\xff\x81", {}, "not text"),
        (None, {}, "no such file"),
    ],
)
def test_a_doubtful_grid_is_refused_with_its_row_and_cause(tmp_path, content, keys, words):
    with pytest.raises(hmpmas.InputError, match=words):
        grid(tmp_path, content, **keys)


def test_a_table_is_never_transposed(tmp_path):
    (tmp_path / "t.csv").write_text("1,2\n3,4\n5,6\n")
    document = {
        "time": {"end": 1},
        "groups": {"a": 2, "b": 3},
        "initial": {"x[a, b]": {"file": str(tmp_path / "t.csv")}},
    }
    with pytest.raises(hmpmas.InputError, match="swap the two indices"):
        hmpmas.load(document)


def series(folder, content, left="r", between="step", **keys):
    phase = load(
        folder, content, left, section="series", dated={"date": "2021-01-01"}, between=between, **keys
    ).phases[0]
    return np.broadcast_to(evaluate([phase.rates["x[Älter]"]], np.arange(4) + 0.5)[0], 4).tolist()


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("t,r\n0,5\n2,7", {}),
        ("r;when\n7;2021-01-03\n5;2021-01-01", {"time": "when"}),
        ("d,r\n12/31/20,5\n1/3/21,7", {}),
        ("d,r\n31.12.2020,5\n03.01.2021,7", {}),
        ("d,r\n1/1/21,5\n3/1/21,7", {"dates": "dmy"}),
        ("d,r\n1-Jan-21,5\n3 January 2021,7", {}),
        ("d,r\n2021-01-01T00:00:00Z,5\n2021-01-03 00:00,7", {}),
        ("d,Älter,0-4,5 to 64\n0,5,1,1\n2,7,1,1", {"left": "r[a]"}),
        (
            "d,age,r\n0,Älter,5\n1,Älter,2\n1,Älter,3\n2,Älter,7\n3,Älter,7\n3,0-4,1",
            {"left": "r[a]", "keys": ["age"], "between": "amounts"},
        ),
    ],
)
def test_a_series(tmp_path, content, keys):
    assert series(tmp_path, content, **keys) == [5, 5, 7, 7]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("d,r\n1/1/21,5\n3/1/21,7", "`dates: dmy`"),
        ("d,r\n2021-01-01,5\nsoon,7", "`soon` in .*, row 3"),
        ("d,r\n0,5\n0,7", "again in .*, row 3"),
        ("d,r\n44197,5\n44199,7", "format the column as dates"),
    ],
)
def test_a_doubtful_series_is_refused(tmp_path, content, words):
    with pytest.raises(hmpmas.InputError, match=words):
        series(tmp_path, content)


@pytest.mark.parametrize("keys", [{}, {"value": "n"}], ids=["guessed", "named"])
@pytest.mark.parametrize("labels", [["young", "adult", "old"], [0, 20, 60]], ids=["words", "numbers"])
def test_labels_still_match_when_where_lists_them(tmp_path, labels, keys):
    young, adult, old = labels
    content = f"band,n\n{old},30\n{adult},20\n{young},10"
    assert column(tmp_path, content, group=[young, old], where={"band": [young, old]}, **keys) == [10, 30]


@pytest.mark.parametrize("hole", ["", "NA"])
@pytest.mark.parametrize("header", ["age,n\n", "People\nage,n\n", "n\n", ""])
def test_a_hole_in_the_first_row_is_refused(tmp_path, header, hole):
    row = header.count("\n") + 1
    with pytest.raises(hmpmas.InputError, match=f"row {row}"):
        column(tmp_path, f"{header}0-4,{hole}\n5 to 64,2\nÄlter,3", keys=[1])


@pytest.mark.parametrize("hole", ["", "NA"])
@pytest.mark.parametrize("row", [2, 3])
def test_an_early_hole_in_long_form_or_a_series_is_refused(tmp_path, row, hole):
    first, second = (hole, 1) if row == 2 else (1, hole)
    with pytest.raises(hmpmas.InputError, match=f"column 3 in .*, row {row}"):
        grid(tmp_path, f"a,b,n\n0-4,0-4,{first}\n0-4,Älter,{second}\nÄlter,0-4,2\nÄlter,Älter,3", keys=[1, 2])
    for times in (range(4), [f"2021-01-0{day}" for day in range(1, 5)]):
        content = "d,r\n{},{first}\n{},{second}\n{},6\n{},7".format(*times, first=first, second=second)
        with pytest.raises(hmpmas.InputError, match=f"column 2 in .*, row {row}"):
            series(tmp_path, content, between="amounts")


def members(folder, content, **keys):
    (folder / "members").write_text(content)
    group = {"file": str(folder / "members"), **keys}
    document = {"time": {"end": 1}, "groups": {"g": group}, "initial": {"x[g]": 0}, "dynamics": {"x[g]": 1}}
    return hmpmas.load(document).groups["g"]


CITIES = "city,n\nBoston,10\nChicago,20\n"


@pytest.mark.parametrize("last", ["Test: York,5", "Test: York,NA", "New York,NA"])
def test_a_last_row_with_a_value_is_no_note(tmp_path, last):
    assert members(tmp_path, CITIES + last, column="city") == ("Boston", "Chicago", last.split(",")[0])


@pytest.mark.parametrize(
    "last", ["New York,", "New York", "New York,\nSource: a census", "Source: ONS, 2020"]
)
def test_a_last_row_that_may_be_data_or_a_note_is_refused(tmp_path, last):
    with pytest.raises(hmpmas.InputError, match=r"row 4(.|\n)*with `# `"):
        members(tmp_path, CITIES + last, column="city")


@pytest.mark.parametrize(
    "note",
    [
        "\nMade up,",
        "Source: a census,\nMade up,",
        "* made up",
        "All of these numbers were made up,",
        "# a, 1",
    ],
)
def test_a_plain_note_is_left_out(tmp_path, note):
    assert members(tmp_path, CITIES + note, column="city") == ("Boston", "Chicago")


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ("n\tp\n1.500\t0,5\n2.300\t7,25", {}, [1500, 2300]),
        ("n\tp\n1.500\t0.5\n2.300\t7.25", {}, [1.5, 2.3]),
        ("set\tn\na\t1.500\na\t2.300\nb\t1.200.000", {"where": {"set": "a"}}, [1500, 2300]),
        ("set;n\na;1,500\na;2,300\nb;0,5", {"where": {"set": "a"}}, [1.5, 2.3]),
    ],
)
def test_all_numbers_of_the_file_settle_the_decimal_mark(tmp_path, content, keys, expected):
    assert column(tmp_path, content, group=2, value="n", **keys) == expected


def test_a_list_of_links_counts_from_0_when_where_leaves_out_node_0(tmp_path):
    content = "layer,from,to,n\nhome,0,1,1\nwork,1,2,5"
    found = grid(tmp_path, content, group=3, keys=["from", "to"], where={"layer": "work"})
    assert found == [[0, 0, 0], [0, 0, 5], [0, 0, 0]]


@pytest.mark.parametrize("content", ["band,n\n65,30\n18,20\n0,10", "Age,n\n65,30\n18,20\n1,10"])
def test_numbers_that_are_the_wrong_labels_do_not_go_by_position(tmp_path, content):
    with pytest.raises(hmpmas.InputError, match="unknown label `65`"):
        column(tmp_path, content, group=[0, 20, 60], value="n")
    assert column(tmp_path, content, group=[0, 20, 60], value="n", labels="ignore") == [30, 20, 10]


@pytest.mark.parametrize(
    "content", ["age,n\nyoung,1,500\nold,2,300", "age,n\nyoung,1,5\nold,2", "age n\nyoung 1 500\nold 2 300"]
)
def test_divided_numbers_do_not_pass_for_a_missing_corner(tmp_path, content):
    with pytest.raises(hmpmas.InputError, match=r"one number or two.*row 2(.|\n)*put quotes"):
        column(tmp_path, content, group=["young", "old"], value="n")


def test_whole_numbers_under_a_missing_corner(tmp_path):
    content = "young,old\nyoung,1,500\nold,2,300"
    assert list(load(tmp_path, content, group=["young", "old"]).parameters.values()) == [1, 500, 2, 300]


def test_a_header_over_words_is_no_member(tmp_path):
    content = "code,name\nN,North\nS,South"
    with pytest.raises(hmpmas.InputError, match="`column: code`"):
        members(tmp_path, content, column=1)
    assert members(tmp_path, content, column="code") == ("N", "S")
    assert members(tmp_path, "N,North\nS,South", column=1) == ("N", "S")
