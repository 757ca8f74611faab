"""A sentence-embedding model, run by ONNX Runtime. Nothing that is downloaded is Python code."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import scipy
from huggingface_hub import hf_hub_download, try_to_load_from_cache
from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError
from numpy.typing import NDArray
from tokenizers import Tokenizer

from farflung.core.errors import InputError
from farflung.files.options import DEFAULT_MODEL
from farflung.files.tensors import as_numbers, tensors_in

_NETWORKS, _TOKENIZER = ("onnx/model.onnx", "model.onnx"), "tokenizer.json"
_MAX_TOKENS = 256  # the default model's limit, and that of any model that states none
_NO_LIMIT = 10**6  # a tokenizer without one states a huge number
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
_ACTIVATIONS: dict[str, Callable[[Any], Any]] = {
    "Identity": lambda x: x,
    "Tanh": np.tanh,
    "ReLU": lambda x: np.maximum(x, 0),
    "Sigmoid": lambda x: scipy.special.expit(x),
    "GELU": lambda x: x * scipy.special.ndtr(x),
}


@lru_cache(1)
def load(name: str) -> "Model":
    """A program may embed many small batches, and loading takes longer than each."""
    return Model(name)


class Model:
    """It follows a folder's settings as Sentence Transformers does. That library itself needs PyTorch."""

    def __init__(self, name: str) -> None:
        self._name = name
        try:
            self._load()
        except Exception as error:  # these libraries' errors share no other base
            raise InputError(
                f"--model {name} cannot be loaded ({str(error).strip().partition(chr(10))[0]}). Check the network, or "
                f"name a Hugging Face model or a folder that has {_NETWORKS[0]} and {_TOKENIZER}."
            ) from error

    def tokens(self, texts: Sequence[str]) -> list[list[int]]:
        """All of each text's, without those that `vectors` puts around them."""
        encodings = self._tokenizer.encode_batch([self._prompt + self._case(text) for text in texts])
        return [one.ids[len(self._head) : len(one.ids) - len(self._tail)] for one in encodings]

    def knows(self, text: str, tokens: list[int]) -> bool:
        """False if its unknown tokens, each of which may be a whole phrase, stand for most of the text."""
        if 5 * tokens.count(self._unknown) < len(tokens):
            return True
        known = self._tokenizer.decode([token for token in tokens if token != self._unknown])
        return 2 * len("".join(known.split())) >= len("".join(text.split()))

    def vectors(self, pieces: Sequence[Sequence[int]]) -> NDArray[np.float32]:
        """Of length 1, for up to `room` tokens each. Pieces of equal length go together, so none is padded."""
        lengths, vectors = np.array(list(map(len, pieces))), np.zeros((len(pieces), self.dim), np.float32)
        for length in np.unique(lengths).tolist():
            rows, step = np.flatnonzero(lengths == length), max(1, _TOKENS_AT_ONCE // (length + 2))
            for start in range(0, len(rows), step):
                vectors[rows[start : start + step]] = self._run([pieces[row] for row in rows[start : start + step]])
        return normalized(vectors)

    def _load(self) -> None:
        tokenizer = Tokenizer.from_file(str(self._file(_TOKENIZER, is_needed=True)))
        tokenizer.padding = tokenizer.truncation = None
        self._tokenizer, own = tokenizer.compile(), self._settings("sentence_bert_config.json")
        described = json.loads(tokenizer.to_str())["model"]
        self._unknown = described["vocab"][token] if (token := described.get("unk_token")) else described.get("unk_id")
        self._case: Callable[[str], str] = str.lower if own.get("do_lower_case") else str
        prompts = self._settings("config_sentence_transformers.json")
        self._prompt = self._case(prompts["prompts"][name]) if (name := prompts.get("default_prompt_name")) else ""
        empty, filled = (self._tokenizer.encode(self._prompt + text).ids for text in ("", "a"))
        self._head = _common_start(empty, filled)
        self._tail = _common_start(empty[len(self._head) :][::-1], filled[::-1])[::-1]
        limits = (
            self._settings("tokenizer_config.json").get("model_max_length"),
            self._settings("config.json").get("max_position_embeddings"),
        )
        most = own.get("max_seq_length") or min((one for one in limits if one and one < _NO_LIMIT), default=_MAX_TOKENS)
        self.room = max(1, int(most) - len(self._head) - len(self._tail))
        """How many of a text's tokens it reads at once."""
        self._layers = list(self._modules())
        network = self._file(_NETWORKS[0]) or self._file(_NETWORKS[1], is_needed=True)
        for file in _weight_files(network):
            self._file(f"onnx/{file}")
        self._session = _session(network)
        self.dim: int = self._run(self.tokens(["a"])).shape[1]

    def _modules(self) -> Iterator[Callable[[Any], Any]]:
        """From the states of the tokens to a vector."""
        for module in self._settings("modules.json") or [{"type": "Pooling", "path": "1_Pooling"}]:
            if (kind := module["type"].rpartition(".")[2]) == "Normalize":
                yield normalized
            elif kind == "Pooling":
                settings = self._settings(f"{module['path']}/config.json")
                skipped = len(self._head) if self._prompt and settings.get("include_prompt") is False else 0
                yield partial(_pooled, _pooling(settings), skipped)
            elif kind == "Dense":
                weights = tensors_in(self._file(f"{module['path']}/model.safetensors", is_needed=True))
                yield _dense(self._settings(f"{module['path']}/config.json"), weights)
            elif kind != "Transformer":
                raise ValueError(f"its module {kind} is none of Transformer, Pooling, Dense and Normalize")

    def _file(self, file: str, *, is_needed: bool = False) -> Any:
        """Its path, or None. The hub is asked only if its cache does not know, so a second run needs no network."""
        if Path(self._name).is_dir():
            found: object = str(path) if (path := Path(self._name, file)).exists() else None
        elif (found := try_to_load_from_cache(self._name, file)) is None:
            try:
                found = hf_hub_download(self._name, file)
            except EntryNotFoundError as error:
                # A mirror answers with a plain 404. Without any answer, the file may well exist.
                if isinstance(error, LocalEntryNotFoundError) and "404" not in str(error.__cause__):
                    raise
        if is_needed and not isinstance(found, str):
            raise FileNotFoundError(f"it has no {file}")
        return Path(found) if isinstance(found, str) else None

    def _settings(self, file: str) -> Any:
        path = self._name != DEFAULT_MODEL and self._file(file)  # the defaults are that model's settings
        return json.loads(path.read_bytes()) if path else {}

    def _run(self, pieces: Sequence[Sequence[int]]) -> Any:
        ids = np.array([[*self._head, *piece, *self._tail] for piece in pieces], np.int64)
        known = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
        known["position_ids"] = np.ones_like(ids).cumsum(axis=1) - 1
        outputs = [output.name for output in self._session.get_outputs()]
        wanted = "sentence_embedding" if "sentence_embedding" in outputs else outputs[0]
        (states,) = self._session.run([wanted], {one.name: known[one.name] for one in self._session.get_inputs()})
        for layer in self._layers if states.ndim == 3 else ():  # else the network includes them
            states = layer(states)
        return states


def normalized(vectors: Any) -> NDArray[np.float32]:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12), np.float32)


def _common_start(one: list[int], other: list[int]) -> list[int]:
    return [token for token, _ in takewhile(lambda pair: pair[0] == pair[1], zip(one, other, strict=False))]


def _pooled(pools: list[Callable[[Any], Any]], skipped: int, states: Any) -> Any:
    return np.concatenate([pool(states[:, skipped:]) for pool in pools], axis=1)


def _dense(settings: dict[str, Any], weights: dict[str, Any]) -> Callable[[Any], Any]:
    activation = settings.get("activation_function", "Tanh").rpartition(".")[2]
    if activation not in _ACTIVATIONS or settings.get("use_residual"):
        raise ValueError(f"its Dense module has a residual, or an activation that is none of {', '.join(_ACTIVATIONS)}")
    matrix, bias = (as_numbers(weights.get(f"linear.{part}", np.zeros(1))) for part in ("weight", "bias"))
    return lambda vectors: _ACTIVATIONS[activation](vectors @ matrix.T + bias)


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
