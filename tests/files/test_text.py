"""--text, with the real model."""

import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pyarrow.parquet as pq
import pytest
from huggingface_hub import hf_hub_download

from farflung.core.errors import InputError
from farflung.files.columns.model import Model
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
    embedded, embed = [], Model.embed
    monkeypatch.setattr(Model, "embed", lambda model, texts: embedded.extend(texts) or embed(model, texts))
    Path("a.csv").write_text(TICKETS + ",shop,\n")
    flags = "--text subject,body --category product --caps proportional --k 3 --objective min --skip-bad-rows --json"
    done = select(f"a.csv {flags} --output o.npy")
    assert [(row // 2) for row in done.ids] == [0, 1, 2]
    assert done.reply["points"][-1]["payload"] == {"subject": "Parcel lost", "body": "The courier never came"}
    assert 'row 7: "subject" is empty' in done.err
    vectors = np.load("o.npy")
    assert done.reply["value"] == pytest.approx(np.arccos(np.triu(vectors @ vectors.T, 1).max()) / np.pi, abs=1e-5)
    assert len(embedded) == len(set(embedded)) == 6


def test_a_model_in_a_folder_is_pooled_and_cut_as_its_settings_say():
    usual, texts = Model(DEFAULT_MODEL), ["the parcel came late and wet", "the parcel came early"]
    Path("m/1_Pooling").mkdir(parents=True)
    for name in ("onnx/model.onnx", "tokenizer.json"):
        Path("m", Path(name).name).symlink_to(hf_hub_download(DEFAULT_MODEL, name, local_files_only=True))
    Path("m/sentence_bert_config.json").write_text(json.dumps({"max_seq_length": 5}))
    cut = Model("m").embed(texts)
    assert np.allclose(cut, usual.embed(["the parcel came"] * 2), atol=1e-5)
    Path("m/1_Pooling/config.json").write_text(json.dumps({"pooling_mode_cls_token": True}))
    first = Model("m").embed(texts)
    assert not np.allclose(cut, first, atol=0.01)
    Path("m/1_Pooling/config.json").write_text(json.dumps({"pooling_mode": "cls"}))
    assert np.array_equal(Model("m").embed(texts), first)
    Path("m/1_Pooling/config.json").write_text(json.dumps({"pooling_mode": "median"}))
    with pytest.raises(InputError, match="pooling mode median"):
        Model("m")


def test_weights_may_lie_beside_the_network_behind_links_as_in_the_hubs_cache():
    options, texts = onnxruntime.SessionOptions(), ["the parcel came late"]
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.optimized_model_filepath = "model.onnx"
    options.add_session_config_entry("session.optimized_model_external_initializers_file_name", "model.onnx_data")
    Model(DEFAULT_MODEL)
    onnxruntime.InferenceSession(hf_hub_download(DEFAULT_MODEL, "onnx/model.onnx", local_files_only=True), options)
    Path("m/onnx").mkdir(parents=True)
    for place, name in enumerate(("model.onnx", "model.onnx_data")):
        Path(f"blobs-{place}").mkdir()
        Path("m/onnx", name).symlink_to(Path(name).rename(f"blobs-{place}/blob").resolve())
    Path("m/tokenizer.json").symlink_to(hf_hub_download(DEFAULT_MODEL, "tokenizer.json", local_files_only=True))
    assert np.allclose(Model("m").embed(texts), Model(DEFAULT_MODEL).embed(texts), atol=1e-5)


def test_a_missing_model_or_extra_says_what_to_do(select, monkeypatch):
    Path("a.csv").write_text(TICKETS)
    assert "a folder that has onnx/model.onnx" in select("a.csv --k 2 --text body --model .").err
    monkeypatch.delitem(sys.modules, "farflung.files.columns.model")
    for name in ("onnxruntime", "matplotlib"):
        monkeypatch.setitem(sys.modules, name, None)
    assert "pip install '.[text]'" in select("a.csv --k 2 --text body").err
    assert "pip install '.[plot]'" in select("a.csv --k 2 --plot o.png").err
