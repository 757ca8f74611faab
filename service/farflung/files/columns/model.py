"""A sentence-embedding model, run by ONNX Runtime. Nothing that is downloaded is Python code."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download, try_to_load_from_cache
from huggingface_hub.errors import EntryNotFoundError
from numpy.typing import NDArray
from tokenizers import Tokenizer, Truncation

from farflung.core.errors import InputError
from farflung.files.options import DEFAULT_MODEL

_NETWORKS = ("onnx/model.onnx", "model.onnx")
_TOKENIZER, _POOLING, _LENGTH = "tokenizer.json", "1_Pooling/config.json", "sentence_bert_config.json"
_MAX_TOKENS = 256  # the default model's limit, and that of any model that states none
_CHARACTERS_PER_TOKEN = 32  # far more than any token has
_TOKENS_AT_ONCE = 1024  # keeps the network's activations small


class Model:
    def __init__(self, name: str) -> None:
        try:
            folder = Path(name) if Path(name).is_dir() else _fetch(name)
            network = next((path for file in _NETWORKS if (path := folder / file).exists()), folder / _NETWORKS[0])
            self._session = onnxruntime.InferenceSession(network, providers=["CPUExecutionProvider"])
            self._max_tokens = int(_settings(folder / _LENGTH).get("max_seq_length", _MAX_TOKENS))
            self._pooling = _settings(folder / _POOLING)
            tokenizer = Tokenizer.from_file(str(folder / _TOKENIZER))
            tokenizer.padding, tokenizer.truncation = None, Truncation(self._max_tokens)
            self._tokenizer = tokenizer.compile()
            self.dim: int = self._run([self._tokenizer.encode("a").ids]).shape[1]
        except Exception as error:  # these libraries' errors share no other base
            raise InputError(
                f"--model {name} cannot be loaded ({str(error).strip().partition(chr(10))[0]}). Check the network, or "
                f"name a Hugging Face model or a folder that has {_NETWORKS[0]} and {_TOKENIZER}."
            ) from error

    def embed(self, texts: Sequence[str]) -> NDArray[np.float32]:
        """Vectors of length 1. Texts of equally many tokens go together, so none is padded."""
        cut = [text[: _CHARACTERS_PER_TOKEN * self._max_tokens] for text in texts]
        tokens = [encoding.ids for encoding in self._tokenizer.encode_batch(cut)]
        lengths = np.array(list(map(len, tokens)))
        vectors = np.zeros((len(texts), self.dim), np.float32)
        for length in np.unique(lengths[lengths > 0]).tolist():
            rows, step = np.flatnonzero(lengths == length), max(1, _TOKENS_AT_ONCE // length)
            for start in range(0, len(rows), step):
                vectors[rows[start : start + step]] = self._run([tokens[row] for row in rows[start : start + step]])
        vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
        return vectors

    def _run(self, tokens: list[list[int]]) -> Any:
        ids = np.array(tokens, np.int64)
        known = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
        outputs = [output.name for output in self._session.get_outputs()]
        wanted = "sentence_embedding" if "sentence_embedding" in outputs else outputs[0]
        (states,) = self._session.run([wanted], {one.name: known[one.name] for one in self._session.get_inputs()})
        if states.ndim == 2:
            return states
        if self._pooling.get("pooling_mode_cls_token"):
            return states[:, 0]
        return states[:, -1] if self._pooling.get("pooling_mode_lasttoken") else states.mean(axis=1)


def _fetch(name: str) -> Path:
    """The network is fetched last. So if the cache has it, it has the rest, and the hub need not be asked."""
    network, tokenizer = (try_to_load_from_cache(name, file) for file in (_NETWORKS[0], _TOKENIZER))
    if not (isinstance(network, str) and isinstance(tokenizer, str)):
        hf_hub_download(name, _TOKENIZER)
        if name != DEFAULT_MODEL:  # the defaults are its settings
            for settings in (_POOLING, _LENGTH):
                with suppress(EntryNotFoundError):
                    hf_hub_download(name, settings)
        network = hf_hub_download(name, _NETWORKS[0])
    return Path(network).parent.parent


def _settings(path: Path) -> dict[str, Any]:
    return dict(json.loads(path.read_bytes())) if path.exists() else {}
