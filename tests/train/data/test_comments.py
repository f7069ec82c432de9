import hashlib
import http.server
import io
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from queueing import InputError
from train.data.comments import read_comments
from train.data.sources import WILDS_FILE, WILDS_FOLDER, DataSource, Mirror, ensure_civilcomments

TEXTS = ["null", "NA", 'a "quoted",\ntwo-line café', "None", "N/A", "1.50"]
WILDS = pd.DataFrame(
    {
        "comment_text": TEXTS,
        "toxicity": [0.5, 0.49, 1, 0, 1, 0],
        "split": ["train", "train", "val", "val", "test", "test"],
        "white": [1, 0.5, None, 0, 0, 0],
        "male": [0, 1, None, 0.4, 0, 0],
        "LGBTQ": [0, 0, None, 1, 0, 0],
        "muslim": [1, 0, None, 0, 1, 0],
    }
)
CSV = WILDS.to_csv().encode()


@pytest.mark.parametrize(
    "save",
    [
        pd.DataFrame.to_csv,
        pd.DataFrame.to_parquet,
        lambda frame, path: frame.to_json(path, orient="records", lines=True),
        lambda frame, path: frame.to_csv(
            path, sep=";", decimal=",", encoding="cp1252", lineterminator="\r\n"
        ),
    ],
)
def test_the_wilds_columns(tmp_path, save):
    save(WILDS, tmp_path / "comments")
    rows = read_comments(tmp_path / "comments").rows
    assert rows.text.tolist() == TEXTS
    assert rows.label.tolist() == [1, 0, 1, 0, 1, 0]
    assert rows.group.tolist() == ["white", "", "", "LGBTQ", "", ""]


def test_kaggles_raw_columns():
    raw = WILDS.rename(columns={"toxicity": "target", "LGBTQ": "transgender", "muslim": "hindu"})
    comments = read_comments(raw.assign(bisexual=[0, 0, 0, 0, 0, 0.6]))
    assert comments.rows.group.tolist() == ["white", "", "", "LGBTQ", "", "LGBTQ"]
    assert comments.mentions.other_religions.tolist() == [True, False, False, False, True, False]


def test_a_users_groups_and_a_split_that_keeps_duplicates_together():
    frame = pd.DataFrame({"Body": [f"text {n % 500}" for n in range(2000)]})
    frame = frame.assign(label=["yes", "no"] * 1000, Group=["NA", " na ", "EU", ""] * 500)
    rows = read_comments(frame, {"text": "Body"}).rows
    assert set(rows.group) == {"NA", "EU", ""}
    assert rows.groupby("text").split.nunique().max() == 1
    assert rows.split.value_counts(normalize=True).tolist() == pytest.approx([0.7, 0.15, 0.15], abs=0.04)


@pytest.mark.parametrize("blank", ["", " ", None])
def test_a_column_with_no_text_is_refused(blank):
    rows = pd.DataFrame({"comment": blank, "label": [0, 1] * 2, "split": ["train"] * 2 + ["val"] * 2})
    with pytest.raises(InputError, match=r"'comment' is empty.*data.columns.text"):
        read_comments(rows)
    assert len(read_comments(rows.assign(comment=[blank, "a", "b", "c"])).rows) == 4


def test_a_subset_keeps_every_stratum_in_proportion(comments):
    whole, part = (c.rows.value_counts(["split", "group", "label"]) for c in (comments, comments.subset(200)))
    assert set(part.index) == set(whole.index)
    assert (part - whole * 200 / whole.sum()).abs().max() < 1


def test_the_real_sample(real_data):
    rows = DataSource(root=str(real_data / "civilcomments-sample"), download=False).load().rows
    assert rows.split.value_counts().to_dict() == {"train": 5210, "val": 2607, "test": 2603}
    assert (rows.group == "").sum() == 1000


@pytest.fixture
def server(monkeypatch):
    """Serves the WILDS file on loopback: plain, as an archive, cut short, and replaced by an error page."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        member = tarfile.TarInfo(f"./{WILDS_FILE}")
        member.size = len(CSV)
        archive.addfile(member, io.BytesIO(CSV))
    bodies = {"file": CSV, "archive": packed.getvalue(), "cut": packed.getvalue()[:90], "page": b"<html>"}
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path[1:])
            self.send_response(200 if self.path[1:] in bodies else 503)
            self.end_headers()
            self.wfile.write(bodies.get(self.path[1:], b""))

    def mirror(name):
        url = f"http://127.0.0.1:{httpd.server_port}/{name}"
        if name in ("file", "page"):
            return Mirror(url, size=999, sha256=hashlib.sha256(CSV).hexdigest(), rows=6)
        return Mirror(url, size=999, archive=True, rows=6)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=[0.01], daemon=True).start()
        yield mirror, requests
        httpd.shutdown()


@pytest.mark.parametrize("names", [["archive"], ["down", "file"], ["cut", "file"]])
def test_several_jobs_download_once(server, tmp_path, names):
    mirror, requests = server
    mirrors = [mirror(name) for name in (*names, "page")]
    with ThreadPoolExecutor(3) as pool:
        paths = list(pool.map(ensure_civilcomments, [tmp_path] * 3, [mirrors] * 3))
    assert {path.read_bytes() for path in paths} == {CSV}
    assert requests == names


def test_failed_downloads_give_their_errors_and_leave_nothing(server, tmp_path):
    mirror, _ = server
    with pytest.raises(InputError, match=f"(?s){WILDS_FILE}.*503.*SHA-256.*by hand.*experiment=demo"):
        ensure_civilcomments(tmp_path, [mirror("down"), mirror("page")])
    assert not list((tmp_path / WILDS_FOLDER).iterdir())


@pytest.mark.parametrize(
    ("cells", "ordered"),
    [(["spam", "Fine", "abuse"], ("abuse", "Fine", "spam")), ([10, 2, 0], ("0", "2", "10"))],
)
def test_over_two_labels_are_sorted_and_keep_their_rows(cells, ordered):
    comments = read_comments(WILDS.assign(toxicity=cells * 2, split=["train"] * 3 + ["val"] * 3))
    assert comments.label_names == ordered
    assert comments.without_text().label.tolist() == list(map(str, cells * 2))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"toxicity": [1, 0, -1] * 2}, "row 3"),
        ({"toxicity": ["a", "b", "c", "a", "b", ""]}, "row 6"),
        ({"toxicity": ["a", "b", "c", "a", "b", "b"], "split": ["train"] * 3 + ["val"] * 3}, "'c'"),
        ({"sample_weight": [1, -1, 1, 1, 1, 1]}, "row 2"),
        ({"sample_weight": [None, 1, 1, 1, 1, 1]}, "row 1"),
        ({"sample_weight": [0, 0, 1, 1, 1, 1]}, "of 0"),
    ],
)
def test_unusable_labels_and_weights_are_refused(columns, cause):
    with pytest.raises(InputError, match=cause):
        read_comments(WILDS.assign(**columns))


def test_sample_weights_have_a_mean_of_1_and_equal_ones_change_nothing():
    assert read_comments(WILDS.assign(sample_weight=[2, 6, *[None] * 4])).sample_weights()[:2].tolist() == [
        0.5,
        1.5,
    ]
    assert read_comments(WILDS.assign(sample_weight=3)).fingerprint() == read_comments(WILDS).fingerprint()


@pytest.mark.parametrize(("separator", "mark"), [";.", "\t.", "|.", ",,", "\t,"])
def test_an_ambiguous_weight_is_asked_about(tmp_path, separator, mark):
    def read(*cells, **settings):
        path = tmp_path / "a.csv"
        WILDS.assign(sample_weight=[*cells, *"1111"]).to_csv(path, sep=separator, index=False)
        weights = read_comments(path, **settings).sample_weights()
        return weights[1] / weights[0]

    with pytest.raises(InputError, match=r"data\.decimal=point .* data\.decimal=comma"):
        read("1", f"10{mark}125")
    assert [read("1", "10125"), read("1", f"10{mark}1250")] == pytest.approx([10125, 10.125])
    assert read(f"2{mark}500", f"10{mark}1250") == pytest.approx(10.125 / 2.5)  # one edit settles the rest
    with pytest.raises(InputError, match="is then 2500"):
        read(f"2{mark}500", "10125")
    as_marks = [read("1", f"10{mark}125", decimal=decimal) for decimal in ("point", "comma")]
    assert as_marks == pytest.approx([10.125, 10125][:: 1 if mark == "." else -1])


def test_a_decimal_comma_shows_that_a_point_separates_thousands(tmp_path):
    WILDS.assign(sample_weight=["500,0", "1.500", *"1111"]).to_csv(tmp_path / "a.csv", sep=";", index=False)
    assert read_comments(tmp_path / "a.csv").sample_weights()[:2].tolist() == [0.5, 1.5]


def test_unlabelled_comments_are_left_out_once_that_is_set():
    rows = WILDS.assign(toxicity=WILDS.toxicity.mask(WILDS.index == 0), other=1)
    with pytest.raises(InputError, match=r"row 1: .*data\.missing\.toxicity=blank"):
        read_comments(rows)
    comments = read_comments(rows, missing=["blank"])
    assert comments.rows.text.tolist() == WILDS.comment_text[1:].tolist()
    assert f"1 of {len(WILDS)}" in comments.notes[0] and "'other'" in comments.reading


def test_all_questions_on_comments_come_at_once_and_never_invert_the_labels():
    rows = pd.DataFrame(
        {"a": [f"made-up comment {n}" for n in range(90)], "b": ["non-abusive", "abusive", "abusive"] * 30}
    )
    with pytest.raises(InputError, match=r"text=a .*\n.*label=b .*\n.*data\.positive=abusive \(60 rows\)\.$"):
        read_comments(rows)


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ('text,label\n"so N,0\nwhat,1\nnow",0\nfine N,1\n', "data.quotes=literal"),
        ('label,text\n0,"so N\n1,what\n0,now"\n1,fine N\n', "data.quotes=literal"),
        ('text,label\n"paid 1,000\nfor N",0\nfine N,1\n', None),
        ("text,label,true_label\nN a,0,1\nN b,1,0\n", "data.columns.label=true_label"),
        ("tweet,label,comment\nsome long text N,0,Na\nmore long text N,1,Nb\n", "data.columns.text=tweet"),
        ("text,label\nN a,0\nN b,1\nN c,?\n", "data.missing.label=?"),
        ('text,label\n"so, then\nwhat N",0\nfine N,1\n', None),
    ],
)
def test_another_reading_of_the_comments_is_offered(tmp_path, content, advice):
    header, rows = content.split("\n", 1)
    (tmp_path / "a.csv").write_text(header + "\n" + "".join(rows.replace("N", str(n)) for n in range(60)))
    notes = read_comments(tmp_path / "a.csv").notes
    assert advice in notes[0] if advice else not notes
