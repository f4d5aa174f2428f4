"""Observables and parameter values, as spreadsheets, pandas, R and NumPy save them."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl import WeylError, WeylWarning
from qiskit_weyl.cli.readers.observables import build_observable, parse_terms
from qiskit_weyl.cli.readers.values import parse_values

pytestmark = pytest.mark.filterwarnings("error")
TERMS = [("IZ", 0.5), ("ZI", 2.0)]
NAMES = ["theta", "phi", "γ[0]"]
VALUES = {"theta": 0.5, "phi": -1.25, "γ[0]": 2.0}


def terms(text):
    return [(term.letters[::-1], term.coefficient) for term in parse_terms(text)]


@pytest.mark.parametrize(
    "text",
    [
        "pauli,coefficient\nIZ,0.5\nZI,2",
        "Coefficient ; Pauli\n0,5 ; IZ\n2 ; ZI",
        "Ising model\nIZ,0.5\nZI,2",
        "Ising model, h = 0.5\nIZ,０．５\nZI,2",
        "Ising model\n-----\n0.5 IZ\n2 ZI",
        "XXZ chain, 2 qubits\nIZ;0,5\nZI;2,0",
        "H2 at 0.735 A,\n,\nTable 1\nExported,2024-03-19\nlabel,weight\n,-\nIZ,0.5\n,\nZI,2\n,",
        "sep=;\nIZ;0,5\nZI;2",
        "sep=,\nIZ,0.5\nZI,2",
        "IZ;0,5\nZI;2",
        "IZ\t0,5\nZI\t\t2",
        'IZ,"0,5"\nZI,2',
        ";;\n;IZ;;0,5;\n;ZI;;2;",
        ",0.5 IZ,\n,2 ZI,",
        "1,IZ,0.5\n2,ZI,2",
        "0\t0.5\tIZ\n1\t2\tZI",
        "#,pauli,coefficient\n1,IZ,0.5\n2,ZI,2",
        ",Unnamed: 0,pauli,coeff\n3,7,IZ,0.5\n1,2,ZI,2",
        '"","pauli","coef"\n"1","IZ",0.5\n"2","ZI",2',
        '"pauli" "coef"\n"1" "IZ" 0.5\n"2" "ZI" 2',
        '"";"x"\n"IZ";0,5\n"ZI";2',
        "  pauli  coeff\n0    IZ    0.5\n1    ZI    2.0",
        "pauli,real,imag\nIZ,0.5,0\nZI,2,-0.0",
        "```\n| pauli | coefficient |\n|---|--:|\n| IZ | 0.5 |\n| ZI | 2 |\n```",
    ],
)
def test_tables_of_one_observable(text):
    assert terms(text) == TERMS


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("names", [None, ["pauli", "coefficient"]])
def test_what_pandas_writes(separator, index, names):
    options = {"sep": separator, "index": index, "decimal": "," if separator == ";" else "."}
    for rows in (TERMS, SparsePauliOp.from_list(TERMS).to_list()):
        assert terms(pd.DataFrame(rows, columns=names).to_csv(**options)) == TERMS
    backwards = dict(reversed(VALUES.items()))
    frames = [pd.DataFrame([backwards]), pd.DataFrame(backwards.items(), columns=["name", "x"])]
    if index:
        plain = list(VALUES.values())
        frames += [pd.Series(backwards), pd.Series(plain), pd.DataFrame([plain])]
    for frame in frames:
        assert parse_values(frame.to_csv(**options), NAMES) == VALUES


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("IZ;1,234\nZI;2", 1.234),
        ("IZ;1.234\nZI;2", 1.234),
        ("IZ\t1,234\nZI\t0,5", 1.234),
        ("IZ\t-1\nZI\t-2", -1),
        ("1\tIZ\t-3\n2\tZI\t-2", -3),
        ("pauli coefficient\nIZ -1\nZI -2", -1),
        ("1,IZ\n2,ZI", 1),
    ],
)
def test_the_rest_of_the_table_settles_a_number(text, value):
    assert terms(text)[0] == ("IZ", value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("IZ\t1,234\nZI\t2", "line 1: .*'1,234'.*thousands"),
        ('IZ,"1,234"\nZI,2', "line 1: .*'1,234'.*thousands"),
        ("IZ;0,5\nZI;1.234", "line 2: .*'1.234'.*thousands"),
        ("IZ;0.5\nZI;1,234", "line 2: .*'1,234'.*thousands"),
        ("IZ;1.234,5", "thousands"),
        ("IZ,0,5\nZI,2", "line 1: .*decimal comma"),
        ("pauli,coefficient\nIZ,2\nZI,0,5", "line 3: .*decimal comma"),
        ("1,5,IZ\n2,25,ZI", "'1,5' could have a decimal comma"),
        ("coefficient,pauli\n0,5,IZ\n7,25,ZI", "'0,5' could have a decimal comma"),
        ("1 IZ -0.5\n2 ZI -2", "index or a coefficient"),
        (",pauli\n0,IZ\n1,ZI", "its coefficient"),
        ("IQ,0.5\nZI,2", "line 1: 'IQ'.*title"),
        ("offset,0.5\nZI,2", "line 1: 'offset'"),
        ("offset 0.5\nZI,2", "line 1"),
        ("nuclear repulsion 0.71\n2 ZI", "line 1"),
        ("nuclear repulsion,0.71 Ha\nZI,2", "line 1"),
        ("IZ 0.5x\nZI,2", "line 1"),
        ("IZ,abc\nZI,2", "line 1: .*'abc'"),
        ("IZ,\nZI,2", "line 1: .*coefficient"),
        ("0.5\tIZ\n\tZI", "line 2: .*coefficient"),
        ("#N/A,IZ\n2,ZI", "line 1: .*#N/A"),
        ("2;ZI\n#DIV/0!;IZ", "line 2: .*#DIV"),
        ("IQ\nZI", "line 1"),
        ("H = 0.5 IZ\n+ 2 ZI", "line 1"),
        ("alpha*Z0\n2 ZI", "line 1"),
        ("pauli,coefficient\nIZ,0.5\nZI", "line 3"),
        ("IZ,0.5\nZI,2\nTotal,2.5", "line 3: 'Total'"),
        ("IZ,(0.5)", "real coefficient"),
        ("IZ,(0.5+1j)", "real coefficient"),
        ("pauli,re,im\nIZ,0.5,1", "imaginary"),
        ("pauli,qubits,coefficient\nZZ,1 0,0.5", "'qubits'"),
        ("coefficient,pauli,std\n1,IZ,0.1\n2,ZI,0.1", "'std'"),
        ("Title\npauli,coefficient", "no row of data"),
        ('IZ,"0.5\nZI,2', "quote"),
    ],
)
def test_doubtful_tables_of_observables_are_refused(text, cause):
    with pytest.raises(WeylError, match=cause):
        parse_terms(text)


def test_a_column_of_remarks_is_announced():
    with pytest.warns(WeylWarning, match="'source'"):
        assert terms('pauli,source,weight\nIZ,"fit #2; old",0.5\nZI,,2') == TERMS
    with pytest.warns(WeylWarning, match="'Remarks'"):
        assert parse_values("b,a,Remarks\n1,2,ok", ["a", "b"]) == {"a": 2, "b": 1}


@pytest.mark.parametrize("text", ["0 Z0", "0.0 IZ - 0 XX", "pauli;weight\nIZ;0,0\nZI;0"])
def test_an_observable_of_zeros(text):
    observable = build_observable(parse_terms(text), 2)
    assert observable.num_qubits == 2 and not np.any(observable.coeffs)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(
        st.tuples(st.text("IXYZ", min_size=1, max_size=3), st.floats(-999, 999)),
        min_size=2,
        max_size=4,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.tuples(*[st.booleans()] * 6),
)
def test_any_layout_reads_back(written, separator, quoting, choices):
    title, header, index, backwards, margin, comma = choices
    mark = "," if comma and separator == ";" else "."
    rows = [["pauli", "coefficient"]] * header
    rows += [[label, repr(number).replace(".", mark)] for label, number in written]
    rows = [row[:: -1 if backwards else 1] for row in rows]
    if index:
        rows = [[k or "", *row] for k, row in enumerate(rows, not header)]
    rows = [["My model"], []] * title + rows
    file = io.StringIO()
    writer = csv.writer(file, delimiter=separator, quoting=quoting)
    writer.writerows(["", *row, ""] if margin else row for row in rows)
    try:
        assert terms(file.getvalue()) == written
    except WeylError as error:
        # Only 1,5e-07 and its like are in doubt.
        assert index and backwards and not header and "could have a decimal comma" in str(error)


@pytest.mark.parametrize(
    "text",
    [
        "phi,γ[0],theta\n-1.25,2,0.5",
        "Best angles;;\n;;\nPHI;Theta (rad);γ[0]\n-;-;-\n-1,25;0,5;2",
        "run A\nphi theta γ[0]\n-1.25 0.5 2",
        '"phi" "theta" "γ[0]"\n"1" -1.25 0.5 2',
        "index,phi,theta,γ[0]\n7,-1.25,0.5,2",
        "# phi theta γ[0]\n-1.25 0.5 2",
        "name,value\nphi,-5/4\ntheta,0.5\nγ[0],2",
        "-1,25\tphi\n0,5\ttheta\n2\tγ[0]",
        "1;phi;-1,25\n2;theta;0,5\n3;γ[0];2",
        "phi -1.25\ntheta 0.5\nγ[0] 2",
        "Best angles\nphi = -1.25\ntheta = 0.5\nγ[0] = 2",
        "phi=-1,25; theta=0,5; γ[0]=2",
        "0,5;-1,25;2",
        '"0,5","-1,25",2',
        "sep=;\n0,5\n-1,25\n2",
        "value\n0.5\n\n-1.25\n2",
        ",0.5,\n,-1.25,\n,2,",
        "0,0.5\n1,-1.25\n2,2",
        '"","x"\n"1",0.5\n"2",-1.25\n"3",2',
        '"","V1","V2","V3"\n"1",0.5,-1.25,2',
        "[0.5, -1.25,\n 2]",
        "0.5, -1.25; 2",
    ],
)
def test_tables_of_values(text):
    assert parse_values(text, NAMES) == VALUES


@pytest.mark.parametrize(
    ("text", "count", "cause"),
    [
        ("x,y\n1,2", 2, "line 1: 'x,y' names no parameter"),
        ("a,y\n1,2", 2, "line 1: 'y' names no parameter"),
        ("x,1\ny,2", 2, "line 1: 'x' names no parameter"),
        ("a,a\n1,2", 2, "twice"),
        ("a,b\n1,", 2, "no value for b"),
        ("a,b\n1,2\n3,4", 2, "line 3: .*second row"),
        ("a,b\n0.5,1,5", 2, "line 2: .*decimal comma"),
        ("a,b\n3,0.5,0.7", 2, "line 2: column 3"),
        ("a\n0,5", 1, "decimal comma"),
        ("0,5", 1, "decimal mark"),
        ("0,5\n1,5", 2, "decimal comma"),
        ("3,5\n1,5", 4, "line 1: .*'3,5'.*decimal mark"),
        ("0,0.5\n1,0.7", 2, "index or hold values"),
        ("0,0.5\n1,0.7", 4, "index or hold values"),
        ("0\n0.5\n0.7", 2, "index or a header"),
        (",0\n1,0.5\n0,0.7", 2, "not in order"),
        ("O.5\n0.6\n0.7", 2, "line 1: 'O.5'"),
        ("nan\n0.6\n0.7", 2, "line 1: 'nan'"),
        ("a,0.1,0.2\nb,0.3,0.4", 2, "column 3"),
        ("a\t1,234\nb\t2", 2, "thousands"),
        ("name,degrees\na,90\nb,45", 2, "radians"),
        ("first b and then a\n1\n2", 2, "order"),
    ],
)
def test_doubtful_tables_of_values_are_refused(text, count, cause):
    with pytest.raises(WeylError, match=cause):
        parse_values(text, list("abcd"[:count]))


def test_the_command_reads_both_tables(cli, tmp_path):
    (tmp_path / "c.qasm").write_text(
        'OPENQASM 3; include "stdgates.inc"; input float a; input float b; qubit[2] q;'
        "ry(a) q[0]; ry(b) q[1];"
    )
    (tmp_path / "o.csv").write_text("sep=;\r\nPauli;Gewicht\r\nIZ;0,5\r\nZI;2\r\n", "utf-16")
    (tmp_path / "v.csv").write_text(",b,a\n0,0.7,0.2\n")
    result = cli("estimate", "c.qasm", "-o", "o.csv", "--values", "v.csv", "--json")
    assert result.value == pytest.approx(0.5 * np.cos(0.2) + 2 * np.cos(0.7))
