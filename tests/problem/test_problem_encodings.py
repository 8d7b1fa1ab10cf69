"""Text in a legacy encoding is read right or refused, and never garbled."""

import pytest

import hmpmas

PROBLEM = "time: {end: 1}\ninitial: {x: 1}\nphases:\n  - name: NAME\n"
FOREIGN = {
    "cp1251": ["карантин", "да", "фаза 1", "Москва"],
    "koi8_r": ["карантин"],
    "cp866": ["карантин"],
    "gbk": ["封锁", "男", "北京市", "65岁以上"],
    "big5": ["台北", "封鎖", "高雄市", "男", "女"],
    "shift_jis": ["ロックダウン", "東京", "感染", "大阪府", "高齢者"],
    "euc_jp": ["東京", "感染"],
    "euc_kr": ["서울", "봉쇄"],
}
WESTERN = [
    "Älter",
    "vacinação",
    "täällä",
    "créée à l’école",
    "«été» – 5 °C",
    "Größe ½",
    "é ó",
    "µ² × x³",
    "€5…",
    "£¥",
]


@pytest.mark.parametrize(("encoding", "word"), [(x, word) for x, words in FOREIGN.items() for word in words])
def test_the_cause_is_named_in_a_problem_and_in_a_table(tmp_path, encoding, word):
    (path := tmp_path / "p.yaml").write_bytes(PROBLEM.replace("NAME", word).encode(encoding))
    with pytest.raises(hmpmas.InputError, match=r"(?s)legacy encoding on line 4.*UTF-8"):
        hmpmas.load(path)
    (table := tmp_path / "t.csv").write_bytes(f"name,n\n{word},1\nb,2\n".encode(encoding))
    document = {"time": {"end": 1}, "initial": {"x[g]": 1}}
    group = {"file": str(table), "column": "name"}
    with pytest.raises(hmpmas.InputError, match=r"(?s)legacy encoding on line 2.*`encoding`"):
        hmpmas.load(document | {"groups": {"g": group}})
    assert hmpmas.load(document | {"groups": {"g": group | {"encoding": encoding}}}).groups["g"] == (
        word,
        "b",
    )


def test_the_message_shows_the_right_reading(tmp_path):
    (path := tmp_path / "p.yaml").write_bytes(PROBLEM.replace("NAME", "карантин").encode("cp1251"))
    with pytest.raises(hmpmas.InputError, match="`карантин` in cp1251"):
        hmpmas.load(path)


@pytest.mark.parametrize("word", WESTERN)
def test_western_text_and_any_comment_are_read(tmp_path, word):
    text = PROBLEM.replace("NAME", word).encode("cp1252") + "# ロックダウン 東京\n".encode("shift_jis")
    (path := tmp_path / "p.yaml").write_bytes(text)
    assert hmpmas.load(path).phases[0].name == word


def _saved(folder, name, comment, encoding):
    (path := folder / "p.yaml").write_bytes(f"{PROBLEM.replace('NAME', name)}# {comment}\n".encode(encoding))
    return path


@pytest.mark.parametrize(
    ("name", "comment"),
    [
        *((name, "") for name in ("þú", "«à»", "«þú»", "a “é”", "a „öö“")),
        ("Óð", "Hafnarfjörður"),
        ("þýðing", "Reykjavík"),
        ("ÅÄÖ", "för Malmö"),
    ],
)
def test_words_of_accents_alone_are_read_if_the_file_is_western(tmp_path, name, comment):
    assert hmpmas.load(_saved(tmp_path, name, comment, "cp1252")).phases[0].name == name


@pytest.mark.parametrize(
    ("name", "comment", "encoding"),
    [
        ("«да»", "", "cp1251"),
        ("юг", "", "cp1251"),
        # The o of `coоst` is Cyrillic, and so looks like an accent.
        ("да", "coоst карантина", "cp1251"),
        ("男", "ICU床位", "gbk"),
        ("女", "beta值", "big5"),
    ],
)
def test_a_short_foreign_word_is_refused_beside_latin_ones(tmp_path, name, comment, encoding):
    with pytest.raises(hmpmas.InputError, match="legacy encoding on line 4"):
        hmpmas.load(_saved(tmp_path, name, comment, encoding))
