"""--text, with the real model."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pyarrow.parquet as pq
import pytest
from huggingface_hub import hf_hub_download
from safetensors.numpy import save_file
from scipy.spatial.distance import pdist

import farflung as ff
from farflung.core.errors import InputError
from farflung.files.columns.model import Model
from farflung.files.columns.passages import Embedder
from farflung.files.options import DEFAULT_MODEL

TICKETS = """subject,product,body
Cannot log in,app,My password is refused
Login fails,app,The app rejects my password
Charged twice,app,Two payments left my card
Double charge,shop,I was billed two times
Parcel lost,shop,The courier never came
"""


def test_the_vectors_are_those_of_sentence_transformers(data, read):
    glosses = pq.read_table(data / "glosses.parquet").take(np.arange(0, 39_000, 1000))
    pq.write_table(glosses, "a.parquet")
    expected = np.array(glosses["vector"].to_pylist(), np.float32)
    assert (read("a.parquet", text="text").vectors * expected).sum(axis=1).min() > 0.999


def test_one_command_picks_tickets_of_different_meaning_and_embeds_each_once(select, monkeypatch):
    embedded, embed = [], Embedder.embed
    monkeypatch.setattr(Embedder, "embed", lambda model, texts: embedded.extend(texts) or embed(model, texts))
    Path("a.csv").write_text(TICKETS + ",shop,\n")
    flags = "--text subject,body --category product --caps proportional --k 3 --objective min --skip-bad-rows --json"
    done = select(f"a.csv {flags} --output o.npy")
    assert [(row // 2) for row in done.ids] == [0, 1, 2]
    assert done.reply["points"][-1]["payload"] == {"subject": "Parcel lost", "body": "The courier never came"}
    assert 'row 7: "subject" is empty' in done.err
    vectors = np.load("o.npy")
    assert done.reply["value"] == pytest.approx(np.arccos(np.triu(vectors @ vectors.T, 1).max()) / np.pi, abs=1e-5)
    assert len(embedded) == len(set(embedded)) == 1 + 6  # the first tells which model it is


def folder(name, **settings):
    """The default model, with these files of settings."""
    Path(name).mkdir()
    for file in ("onnx/model.onnx", "tokenizer.json"):
        Path(name, Path(file).name).symlink_to(hf_hub_download(DEFAULT_MODEL, file))
    for file, content in settings.items():
        Path(name, file).parent.mkdir(exist_ok=True)
        Path(name, f"{file}.json").write_text(json.dumps(content))
    return name


def test_a_model_in_a_folder_is_pooled_as_its_settings_say():
    def pooled(name, **settings):
        return ff.embed(["the parcel came late"], folder(name, **{"1_Pooling/config": settings}))

    first = pooled("a", pooling_mode_cls_token=True)
    assert not np.allclose(first, pooled("b"), atol=0.01)
    assert np.array_equal(first, pooled("c", pooling_mode="cls"))
    with pytest.raises(InputError, match="pooling mode median"):
        pooled("d", pooling_mode="median")


@pytest.mark.parametrize(
    ("include_prompt", "of_sentence_transformers"),
    [(True, [0.13474, 0.55307, 0.58700, 0.57566]), (False, [-0.43949, 0.45172, 0.54806, 0.54994])],
)
def test_a_prompt_and_a_dense_layer_give_the_vector_of_sentence_transformers_6(
    include_prompt, of_sentence_transformers
):
    settings = {
        "modules": [
            {"type": f"models.{kind}", "path": kind} for kind in ("Transformer", "Pooling", "Dense", "Normalize")
        ],
        "config_sentence_transformers": {"prompts": {"q": "query: "}, "default_prompt_name": "q"},
        "Pooling/config": {"include_prompt": include_prompt},
        "Dense/config": {"activation_function": "torch.nn.modules.activation.Tanh"},
    }
    weights = {"linear.weight": np.sin(np.arange(4 * 384)).reshape(4, 384), "linear.bias": np.arange(1, 5) / 10}
    save_file(weights, f"{(name := folder(str(include_prompt), **settings))}/Dense/model.safetensors")
    assert ff.embed(["the parcel came late"], name)[0] == pytest.approx(of_sentence_transformers, abs=1e-4)


@pytest.mark.parametrize(
    "limit", [{"sentence_bert_config": {"max_seq_length": 5}}, {"tokenizer_config": {"model_max_length": 5}}]
)
def test_a_text_beyond_the_models_limit_is_the_mean_of_its_pieces(limit):
    mean = ff.embed(["the parcel came", "late and wet"]).sum(axis=0)
    (found,) = ff.embed(["the parcel came late and wet"], folder(next(iter(limit)), **limit))
    assert found == pytest.approx(mean / np.linalg.norm(mean), abs=1e-5)


@pytest.mark.parametrize("template", ["{long} {own}", "{own} {long}", "{long} {own} {long}"])
def test_what_long_texts_share_does_not_drown_their_differences(template):
    long = " ".join(f"Rule {n}: answer politely, and within {n} days." for n in range(150))
    own = [line.rpartition(",")[2] for line in TICKETS.splitlines()[1:]]
    alone, among = (pdist(ff.embed(texts)) for texts in (own, [template.format(long=long, own=one) for one in own]))
    assert (among > 0.6 * alone).all()
    assert np.corrcoef(alone, among)[0, 1] > 0.95


def test_two_near_copies_among_other_long_texts_stay_near():
    texts = [" ".join(f"The {topic} of day {n}." for n in range(60)) for topic in ("rain", "price", "song", "war")]
    distances = pdist(ff.embed([f"{texts[0]} Reprinted.", *texts]))
    assert distances[0] < distances[1:].min() / 3


def test_a_language_that_the_model_does_not_know_stops_the_run(select):
    Path("a.csv").write_text("text\nGreat 😍😍 phone\nโทรศัพท์เครื่องนี้ดีมาก iPhone 15\n", encoding="utf-8")
    assert re.search(r"row 3: .*--model \S*multilingual", select("a.csv --k 2 --text text").err)
    with pytest.raises(InputError, match="multilingual"):
        ff.embed(["สวัสดีครับ"])


def test_weights_may_lie_beside_the_network_behind_links_as_in_the_hubs_cache():
    options, texts = onnxruntime.SessionOptions(), ["the parcel came late"]
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.optimized_model_filepath = "model.onnx"
    options.add_session_config_entry("session.optimized_model_external_initializers_file_name", "model.onnx_data")
    Model(DEFAULT_MODEL)
    onnxruntime.InferenceSession(hf_hub_download(DEFAULT_MODEL, "onnx/model.onnx", local_files_only=True), options)
    Path("linked/onnx").mkdir(parents=True)
    for place, name in enumerate(("model.onnx", "model.onnx_data")):
        Path(f"blobs-{place}").mkdir()
        Path("linked/onnx", name).symlink_to(Path(name).rename(f"blobs-{place}/blob").resolve())
    Path("linked/tokenizer.json").symlink_to(hf_hub_download(DEFAULT_MODEL, "tokenizer.json", local_files_only=True))
    assert np.allclose(ff.embed(texts, "linked"), ff.embed(texts), atol=1e-5)


def test_a_missing_model_or_extra_says_what_to_do(select, monkeypatch):
    Path("a.csv").write_text(TICKETS)
    assert "a folder that has onnx/model.onnx" in select("a.csv --k 2 --text body --model .").err
    monkeypatch.delitem(sys.modules, "farflung.files.columns.model")
    for name in ("onnxruntime", "matplotlib"):
        monkeypatch.setitem(sys.modules, name, None)
    assert "pip install '.[text]'" in select("a.csv --k 2 --text body").err
    assert "pip install '.[plot]'" in select("a.csv --k 2 --plot o.png").err
