"""From what the user wrote to the points, in order."""

import numpy as np
import pytest
import sweep_stand_in

import hmpmas
from hmpmas.batch.cores import available_cores
from hmpmas.batch.plan import make_plan
from hmpmas.batch.section import load_with_section, make_request
from hmpmas.batch.values import Keys


@pytest.fixture
def plan(tmp_path):
    def plan(*vary, section="", fixed=(), **asked):
        file = tmp_path / "glide.yaml"
        file.write_text(sweep_stand_in.PROBLEM + section)
        problem = hmpmas.load(file)
        request = make_request(problem, tmp_path, {"vary": [pair.split("=") for pair in vary], **asked})
        return make_plan(Keys(problem.document, problem), request, fixed)

    return plan


@pytest.fixture
def table(plan, tmp_path):
    def table(content, encoding="utf-8"):
        path = tmp_path / "my points.csv"
        path.write_bytes(content.encode(encoding))
        return {key: values.tolist() for key, values in plan(table=path).points.items()}

    return table


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ("0.1:0.5:5", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("0.3:-0.1:5", [0.3, 0.2, 0.1, 0, -0.1]),
        ("1e-3:10:5:log", [0.001, 0.01, 0.1, 1, 10]),
        ("2:2:1", [2]),
        ("3, 1/4, −2, 3", [3, 0.25, -2, 3]),
        ("7", [7]),
    ],
)
def test_values_are_the_decimals_one_would_type(plan, values, expected):
    assert plan(f"k={values}").points["k"].tolist() == expected


def test_the_table_comes_first_and_the_last_key_changes_fastest(plan, tmp_path):
    (tmp_path / "t.csv").write_text("a,mood\n1,2\n3,4\n")
    made = plan("k=5,6", "solver.search=true,false", table=tmp_path / "t.csv")
    assert made.shape == (2, 2, 2) and "table" in made.kinds.values()
    assert [tuple(made.overrides(n).values()) for n in range(made.count)] == [
        (*row, k, search) for row in [(1, 2), (3, 4)] for k in (5, 6) for search in ("true", "false")
    ]


@pytest.mark.parametrize("sampler", ["lhs", "sobol"])
def test_samples_are_seeded_and_have_one_point_in_each_stratum(plan, sampler):
    def draw(seed):
        return plan("k=2:4", "a=1:1e4:log", samples=16, sampler=sampler, seed=seed).points

    points = draw(1)
    assert sorted((8 * (points["k"] - 2)).astype(int)) == list(range(16))
    assert sorted((4 * np.log10(points["a"])).astype(int)) == list(range(16))
    assert np.array_equal(points["k"], draw(1)["k"])
    assert not np.array_equal(points["k"], draw(2)["k"])


def test_each_grid_value_meets_the_same_samples(plan):
    points = plan("mood=0,1", "k=2:4", samples=5, sampler="sobol").points
    assert points["k"][:5].tolist() == points["k"][5:].tolist()


@pytest.mark.parametrize(
    ("vary", "asked", "message"),
    [
        (["time.edn=1,2"], {}, "time.end"),
        (["k=1,2", "k=3"], {}, "twice"),
        (["k=1,2"], {"fixed": ["k"]}, "--set"),
        (["k=0:1:0.1"], {}, "not a step"),
        (["k=0:1:0"], {}, "number of points"),
        (["k=0:1:1"], {}, "both ends"),
        (["k=0:1:3:log"], {}, "cannot include 0"),
        (["k=0:inf:3"], {}, "finite"),
        (["k=0,2:0,4:3"], {}, "decimal point"),
        (["k=1,two"], {}, "expected a number"),
        (["k=0:1"], {}, "no count"),
        (["k=0:1:3"], {"samples": 4}, "need a range"),
        (["k=0:1"], {"samples": 0}, "1 or more"),
        (["k=0:1"], {"samples": 4, "sampler": "sobel"}, "sobol"),
        (["k=0:1:100000", "a=0:1:1e300"], {}, "at most 1,000,000"),
        ([], {}, "nothing to vary"),
    ],
)
def test_mistakes_are_named(plan, vary, asked, message):
    with pytest.raises(hmpmas.InputError, match=message):
        plan(*vary, **asked)


def test_the_file_gives_what_the_command_line_does(plan, tmp_path):
    (tmp_path / "t.csv").write_text("mood\n0\n1\n")
    section = (
        "sweep:\n  vary:\n    k: 1:10:4\n    a: [1, 1/2]\n    time.end: 1:2\n  table: t.csv\n  samples: 3\n"
    )
    written = plan(section=section, seed=4)
    typed = plan("k=1,4,7,10", "a=1,0.5", "time.end=1:2", table=tmp_path / "t.csv", samples=3, seed=4)
    assert list(written.points) == list(typed.points)
    assert all(np.array_equal(written.points[key], typed.points[key]) for key in typed.points)
    assert list(plan("a=1,2", section=section).points) == ["a"]


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("{vray: {k: 1}}", "vary"),
        ("{vary: {kk: 1}}", "kk"),
        ("{vary: [k]}", "mapping"),
        ("{vary: {k: {from: 1}}}", "LOW:HIGH:COUNT"),
        ("{vary: {k: '0:1'}, samples: many}", "whole number"),
        ("{table: absent.csv}", "absent.csv"),
    ],
)
def test_check_finds_mistakes_in_the_section(tmp_path, section, message):
    file = tmp_path / "glide.yaml"
    file.write_text(f"{sweep_stand_in.PROBLEM}sweep: {section}\n")
    with pytest.raises(hmpmas.InputError, match=message):
        load_with_section(file, {})


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        ("k,a\n0.25,1500\n0.043,-2\n", "utf-8"),
        ("k;a\r\n0,25;1.500\r\n0,043;-2\r\n", "utf-8-sig"),
        ("k\ta\n0,25\t1 500\n4,3%\t−2\n", "utf-16"),
        ("Scénarios, k; a\n\n k , a ,\n,,\n.25, 1.5E+03,\n\n0.043,-2,\n", "cp1252"),
        ("sep=;\nk;a\n1/4;1500\n0.043;-2", "utf-8"),
        ('"","k","a"\n"1",0.25,"1,500"\n"2",0.043,-2\n', "utf-8"),
        ("# a note\nk   a\r0.25  1500\r0.043 -2\r", "utf-8"),
    ],
)
def test_tables_as_spreadsheets_save_them(table, content, encoding):
    assert table(content, encoding) == {"k": [0.25, 0.043], "a": [1500, -2]}


def test_in_a_table_of_one_column_a_comma_is_the_decimal_mark(table):
    assert table("k\n0,25\n1,125\n") == {"k": [0.25, 1.125]}
    assert table("k\n1.125\n") == {"k": [1.125]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("k;a\n1;1,500\n", r"csv, line 2: .*1\.500 or 1500"),
        ("k;a\n1;1.500\n", r"csv, line 2: .*1\.500 or 1500"),
        ("k,a\n0,25,3\n", "(?s)csv, line 2: .*decimal commas"),
        ("Title\nk,time.edn\n1,2\n", "csv, line 2: .*time.end"),
        ("k,a\n1,2\n\n3,\n", "csv, line 4: .*no value for a"),
        ("k,a\n1,n/a\n", "csv, line 2: .*`n/a`"),
        ("k,a\n1,2\n#N/A,3\n", "csv, line 3: .*#N/A"),
        ("k,k\n1,2\n", "2 columns for k"),
        ("1,2\n3,4\n", "no header"),
        ("k,a\n", "no points"),
        ("", "no header|empty"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(table, content, message):
    with pytest.raises(hmpmas.InputError, match=message):
        table(content)


@pytest.mark.parametrize(
    ("files", "slurm", "expected"),
    [
        ({}, None, 16),
        ({}, "3", 3),
        ({"proc/self/cgroup": "0::/a/b", "sys/fs/cgroup/a/b/cpu.max": "max 100000"}, None, 16),
        ({"proc/self/cgroup": "0::/a/b", "sys/fs/cgroup/a/cpu.max": "400000 100000"}, "8", 4),
        (
            {
                "proc/self/cgroup": "3:cpuset:/\n2:cpu,cpuacct:/docker/1",
                "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "50000",
                "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
            None,
            1,
        ),
    ],
)
def test_cores_follow_the_tightest_limit(tmp_path, monkeypatch, files, slurm, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm or "")
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr("hmpmas.batch.cores._MEMBERSHIPS", tmp_path / "proc/self/cgroup")
    monkeypatch.setattr("hmpmas.batch.cores._GROUPS", tmp_path / "sys/fs/cgroup")
    assert available_cores() == expected
