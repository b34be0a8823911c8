"""However a table is saved, it gives the clean file's draw and estimate, or a clear message."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import resem_dsl as rd
from resem_dsl.data import number_reading
from resem_dsl.data.column import Column
from resem_dsl.data.raw_column import CellRules

DESIGN = (
    "Assign(CRE(30, blocks=town) | mahalanobis(income, score, kind) <= accept(0.1)) >> Adjust()"
)
RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "id": [f"{k:05d}" for k in RNG.permutation(900)[:60]],
        "town": RNG.choice(["Évry", "Köln", "São Paulo"], 60),
        "kind": RNG.choice(["None", "Some", "a, b"], 60),
        "income": RNG.integers(500, 2_000_000, 60),
        "score": RNG.normal(size=60).round(2),
        "y": RNG.normal(1000, 900, size=60).round(3),
    }
)
TEXT = CLEAN.to_csv(index=False)


def results(data):
    draw = rd.compile_design(DESIGN, data, id="id").draw(seed=1)
    estimate = rd.analyze(DESIGN, data, outcome="y", treatment=draw.treated)
    kept = rd.record(draw)
    return kept.treated, kept.to_dict()["fingerprints"], round(estimate.conf_int[0], 7)


def with_thousands(group, mark, sep):
    def spelt(x):
        return f"{x:,}".translate(str.maketrans({",": group, ".": mark}))

    return CLEAN.assign(**{c: CLEAN[c].map(spelt) for c in ("income", "score", "y")}).to_csv(
        index=False, sep=sep
    )


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize(
    "content",
    [
        pytest.param(TEXT.encode(encoding), id=encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    ]
    + [
        pytest.param(text.encode(), id=name)
        for name, text in {
            "tabs": CLEAN.to_csv(index=False, sep="\t"),
            "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
            "thousands": with_thousands(",", ".", ","),
            "european thousands": with_thousands(".", ",", ";"),
            "thin spaces": with_thousands("\u202f", ",", "\t"),
            "declared delimiter": "sep=|\r\n" + CLEAN.to_csv(index=False, sep="|"),
            "title": "Household survey, wave 2\n\n" + TEXT,
            "padded title": "Household survey,,,,,\n,,,,,\n" + TEXT,
            "blank rows": TEXT.replace("\n", "\n\n,,,,,\n", 9) + "\n\n",
            "old line ends": TEXT.replace("\n", "\r"),
            "trailing delimiters": TEXT.replace("\n", ",,\n"),
            "spaces": CLEAN.map(lambda x: f" {x}\u00a0 ").to_csv(index=False),
            "header case": CLEAN.rename(columns=lambda x: f" {x.upper()} ").to_csv(index=False),
            "index column": CLEAN.iloc[::-1].to_csv(),
            "decomposed accents": TEXT.replace("ö", "o\u0308"),
            "protected ids": CLEAN.assign(id='="' + CLEAN.id + '"').to_csv(index=False),
        }.items()
    ],
)
def test_text_files_as_people_save_them(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content)
    assert results(tmp_path / "data.csv") == results(CLEAN)


@pytest.mark.parametrize("ending", ["xlsx", "parquet", "dta", "sav"])
def test_other_formats(tmp_path, ending):
    path = tmp_path / f"data.{ending}"
    labels = {1: "Some", 2: "a, b", 3: "None"}
    coded = CLEAN.assign(kind=CLEAN.kind.map({label: code for code, label in labels.items()}))
    if ending == "xlsx":
        CLEAN.to_excel(path, index=False, startrow=2, startcol=1)
    elif ending == "parquet":
        CLEAN.astype({"score": "float32"}).to_parquet(path)
    elif ending == "dta":
        coded.astype({"score": "float32"}).to_stata(
            path, value_labels={"kind": labels}, version=118
        )
    else:
        pyreadstat.write_sav(coded, str(path), variable_value_labels={"kind": labels})
    assert results(path) == results(CLEAN)
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(rd.DataError, match="cannot be read as"):
        rd.read_table(path)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda d: pl.from_pandas(d).with_columns(pl.col("kind").cast(pl.Categorical)),
        lambda d: d.to_dict("list"),
        lambda d: d.to_records(),
        lambda d: d.set_index("id"),
        lambda d: d.set_index(["town", "id"], drop=False).iloc[::-1],
        lambda d: d.set_axis([7] * 60),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"kind": pd.CategoricalDtype(["unused", "Some", "a, b", "None"])}),
        lambda d: d.astype(object),
    ],
)
def test_frames_of_every_kind(convert):
    assert results(convert(CLEAN)) == results(CLEAN)


def test_numbers_and_their_text_are_the_same_ids():
    ids = RNG.permutation(200)[:60]
    forms = (
        ids,
        ids.astype(float),
        ids.astype(str),
        [f"{x}.0" for x in ids],
        pd.array(ids, "Int64"),
    )
    assert all(results(CLEAN.assign(id=form)) == results(CLEAN.assign(id=ids)) for form in forms)
    with pytest.raises(rd.DataError, match="too long"):
        results(CLEAN.assign(id=1e17 + 64.0 * ids))


def edited(column, row, value):
    frame = CLEAN.astype(object)
    frame.loc[row, column] = value
    return frame.to_csv(index=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            edited("score", 4, "refused"),
            f"'score' should hold numbers, but id {CLEAN.id[4]} reads 'refused'",
        ),
        (edited("score", 4, "1,5"), "reads '1,5'"),
        (
            CLEAN.assign(score=CLEAN.income.astype(str) + "%").to_csv(index=False),
            "should hold numbers",
        ),
        (edited("town", 4, "köln"), "'Köln', 'köln'.*label_case="),
        (edited("town", 4, "SãoPaulo"), "differ only in case or spaces"),
        *(
            (edited("score", 4, gap), "'score' is empty in 1 of 60")
            for gap in ["", "NA", "n/a", "#N/A", ".", "-", "None", "NULL"]
        ),
        (edited("kind", 4, "NA"), "reads 'NA'[\\s\\S]*na_values="),
        (TEXT + "Source: our own survey\n", "line 62 has 1 cells"),
        (TEXT + "Total,,,5,5,5\n", "looks like a summary"),
        (TEXT + TEXT, "repeats the header"),
        (TEXT.replace("Köln", '"Köln', 1), "quotation mark"),
        (TEXT.replace("score,y", "score,score"), "2 columns called 'score'"),
        ("", "is empty"),
        ("id,y\n", "no rows"),
        (
            "id;income;town;kind;score\n1;1.234;a;a;1\n2;900;a;a;2\n",
            "could be 1.234 or 1234.*decimal=",
        ),
    ],
    ids=lambda value: value[-25:],
)
def test_a_doubtful_file_names_the_cause_and_the_cure(tmp_path, text, message):
    (tmp_path / "data.csv").write_text(text, "utf-8")
    with pytest.raises(rd.DataError, match=message):
        results(tmp_path / "data.csv")


def test_options_settle_what_a_file_leaves_open(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text(edited("town", 4, CLEAN.town[4].upper()), "utf-8")
    assert results(rd.read_table(path, label_case="merge")) == results(CLEAN)
    assert len(rd.read_table(path, label_case="keep")["town"].labels().levels) == 4

    path.write_text("x;country\n1.234;NA\n900;DE\n")
    assert rd.read_table(path, decimal=",")["x"].numbers().tolist() == [1234, 900]
    assert rd.read_table(path, na_values=[""])["country"].labels().levels == ("DE", "NA")

    path.write_bytes("\n".join(["город,x", "Москва,1", "Казань,2"]).encode("cp1251"))
    with pytest.warns(rd.ResemWarning, match="encoding="):
        rd.read_table(path)
    assert rd.read_table(path, encoding="cp1251").names == ("город", "x")

    path.write_text("a,b\nid,x\n1,2\n")
    assert rd.read_table(path, header_row=2).names == ("id", "x")

    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        CLEAN.head().to_excel(book, sheet_name="pilot", index=False)
        CLEAN.to_excel(book, sheet_name="main", index=False)
    with pytest.raises(rd.DataError, match="sheet="):
        rd.read_table(tmp_path / "two.xlsx")
    assert results(rd.read_table(tmp_path / "two.xlsx", sheet="main")) == results(CLEAN)


def test_a_stray_byte_does_not_turn_utf_8_into_another_encoding(tmp_path):
    (tmp_path / "data.csv").write_bytes(TEXT.encode() + b"1,\xe9,a,1,1,1\n")
    with pytest.raises(rd.DataError, match="not valid utf-8 at line 62"):
        rd.read_table(tmp_path / "data.csv")


def test_a_blank_line_in_a_single_column_is_a_unit(tmp_path):
    (tmp_path / "y.csv").write_text("y\n1\n\n3\n\n")
    np.testing.assert_array_equal(rd.read_table(tmp_path / "y.csv")["y"].numbers(), [1, np.nan, 3])


def test_a_code_with_a_label_among_amounts_brings_a_warning(tmp_path):
    data = CLEAN.assign(income=CLEAN.income.mask(CLEAN.index == 3, -99))
    pyreadstat.write_sav(
        data, str(tmp_path / "a.sav"), variable_value_labels={"income": {-99: "refused"}}
    )
    with pytest.warns(rd.ResemWarning, match=r"has -99 \('refused'\)"):
        results(tmp_path / "a.sav")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("no such file.csv", "no file"),
        (".", "folder"),
        ([1, 2], "data must be"),
        (pl.from_pandas(CLEAN).lazy(), "lazy"),
        ({"a": [1, 2], "b": [1]}, "differ in length"),
        (CLEAN.head(0), "no rows"),
    ],
)
def test_what_is_not_a_table_is_refused(data, message):
    with pytest.raises(rd.DataError, match=message):
        rd.read_table(data)


@given(st.lists(st.text("0123456789.-eNA", max_size=6), min_size=1, max_size=4))
@example(["1.250", "-99", "NA", "", "1e3"])
def test_the_short_cut_for_plain_numbers_reads_them_as_the_long_way_does(cells):
    rules = CellRules(likely_decimal=".", missing_texts=frozenset({"na", "-99"}))
    column = Column("x", np.array(cells, dtype=object), rules)
    if (quick := number_reading.plain(column)) is not None:
        np.testing.assert_array_equal(quick, number_reading.parsed(column, ""))
