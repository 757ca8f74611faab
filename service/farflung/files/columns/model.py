"""A sentence-embedding model, run by ONNX Runtime. Nothing that is downloaded is Python code."""

import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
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
_MAX_BYTES_WITHOUT_WEIGHTS = 2**26

# From the states of each text's tokens to one vector.
_POOLS: dict[str, Callable[[Any], Any]] = {
    "cls": lambda states: states[:, 0],
    "max": lambda states: states.max(axis=1),
    "mean": lambda states: states.mean(axis=1),
    "mean_sqrt_len_tokens": lambda states: states.sum(axis=1) / np.sqrt(states.shape[1]),
    "weightedmean": lambda states: np.average(states, axis=1, weights=np.arange(1, states.shape[1] + 1)),
    "lasttoken": lambda states: states[:, -1],
}


@lru_cache(1)
def load(name: str) -> "Model":
    """A program may embed many small batches, and loading takes longer than each."""
    return Model(name)


class Model:
    def __init__(self, name: str) -> None:
        try:
            folder = Path(name) if Path(name).is_dir() else _fetch(name)
            network = next((path for file in _NETWORKS if (path := folder / file).exists()), folder / _NETWORKS[0])
            self._session = _session(network)
            self._max_tokens = int(_settings(folder / _LENGTH).get("max_seq_length", _MAX_TOKENS))
            self._pooling = _pooling(_settings(folder / _POOLING))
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
        return np.concatenate([pool(states) for pool in self._pooling], axis=1)


def _pooling(settings: dict[str, Any]) -> list[Callable[[Any], Any]]:
    """Sentence Transformers names its modes in pooling_mode, and did so earlier with a switch for each."""
    switches = {"cls": "cls_token", "max": "max_tokens", "mean": "mean_tokens", "weightedmean": "weightedmean_tokens"}
    switched = [mode for mode in _POOLS if settings.get(f"pooling_mode_{switches.get(mode, mode)}")]
    modes = settings.get("pooling_mode") or switched or "mean"
    modes = modes.split("+") if isinstance(modes, str) else modes
    if unknown := [mode for mode in modes if mode not in _POOLS]:
        raise ValueError(f"its pooling mode {unknown[0]} is none of {', '.join(_POOLS)}")
    return [_POOLS[mode] for mode in modes]


def _session(network: Path) -> Any:
    """Hugging Face's cache holds links, and ONNX Runtime refuses weights that a link leads out of the folder to."""
    options = onnxruntime.SessionOptions()
    # ONNX Runtime before 1.24 lacks this method, but also accepts the links.
    takes_weights = hasattr(options, "add_external_initializers_from_files_in_memory")
    files = _weight_files(network) if takes_weights else []
    if weights := {name: np.memmap(network.parent / name, np.uint8, "r") for name in files}:
        options.add_external_initializers_from_files_in_memory(
            list(weights), list(weights.values()), list(map(len, weights.values()))
        )
    return onnxruntime.InferenceSession(network, options, providers=["CPUExecutionProvider"])


def _weight_files(network: Path) -> list[str]:
    """A network of over 2 GB keeps its weights in files beside it, which it names."""
    if network.stat().st_size > _MAX_BYTES_WITHOUT_WEIGHTS:
        return []
    return sorted({name.decode() for name in re.findall(rb"model\.onnx[_.]data(?:_\d+)?", network.read_bytes())})


def _fetch(name: str) -> Path:
    """The network is fetched after the settings. So if the cache has it, the hub need not be asked for those."""
    network, tokenizer = (try_to_load_from_cache(name, file) for file in (_NETWORKS[0], _TOKENIZER))
    if not (isinstance(network, str) and isinstance(tokenizer, str)):
        hf_hub_download(name, _TOKENIZER)
        if name != DEFAULT_MODEL:  # the defaults are its settings
            for settings in (_POOLING, _LENGTH):
                with suppress(EntryNotFoundError):
                    hf_hub_download(name, settings)
        network = hf_hub_download(name, _NETWORKS[0])
    for file in _weight_files(Path(network)):
        if not Path(network).with_name(file).exists():
            hf_hub_download(name, f"onnx/{file}")
    return Path(network).parent.parent


def _settings(path: Path) -> dict[str, Any]:
    return dict(json.loads(path.read_bytes())) if path.exists() else {}
