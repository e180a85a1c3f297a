"""`Courier`: carries micro-batches from one rank to another, through the store."""

from __future__ import annotations

import io
import pickle
import secrets
import types
import warnings
from typing import Any

import torch
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from torch import Tensor

from .._support.store import Store

#: The bytes of a micro-batch in one value. A value above 8,388,608 breaks a `TCPStore`'s connection for good.
PIECE = 8_000_000
_NONCE_BYTES, _COUNT_BYTES = 12, 4


class Courier:
    """Packs, encrypts and sends micro-batches, and unpickles only what one of the job's ranks has sent.

    Args:
        secret: The key for AES-GCM, which all ranks share.
        device: This rank's device. A tensor that was on the giver's accelerator arrives on it.

    Attributes:
        has_failed: A micro-batch could not be packed, so this rank runs its own from now on.
    """

    def __init__(self, secret: bytes, device: torch.device) -> None:
        self._cipher, self._device, self.has_failed = AESGCM(secret), device, False

    def pack(self, batch: Any) -> bytes | None:
        """A copy of a micro-batch as bytes, or None with a warning."""
        try:
            torch.save(batch, packed := io.BytesIO(), pickle_module=_PICKLE, pickle_protocol=5)
            return packed.getvalue()
        except Exception as error:  # a class's own pickling may raise anything
            self._give_up(error)
            return None

    def unpack(self, packed: bytes) -> Any:
        return torch.load(io.BytesIO(packed), map_location=self._place, weights_only=False)

    def copy(self, batch: Any) -> Any:
        """A copy as another rank would get it. If that fails, the micro-batch itself, with a warning."""
        try:
            return batch if (packed := self.pack(batch)) is None else self.unpack(packed)
        except Exception as error:
            self._give_up(error)
            return batch

    def send(self, store: Store, key: str, packed: bytes) -> None:
        """Write the pieces, and last the key itself, which holds their number and the first of them."""
        first, *others = (packed[at : at + PIECE] for at in range(0, len(packed), PIECE))
        for number, piece in enumerate(others, 1):
            self._set(store, [f"{key}/{number}"], piece)
        self._set(store, [key], len(others).to_bytes(_COUNT_BYTES) + first)

    def send_nothing(self, store: Store, keys: list[str]) -> None:
        """Tell those who wait at these keys that nothing will come."""
        self._set(store, keys, b"")

    def receive(self, store: Store, key: str) -> bytes | None:
        """Wait for what is sent to a key, and delete it. None if `send_nothing` wrote it."""
        store.poll(lambda: store.has(key) or None)
        if not (head := self._take(store, key)):
            return None
        count = int.from_bytes(head[:_COUNT_BYTES])
        others = (self._take(store, f"{key}/{number}") for number in range(1, count + 1))
        return b"".join([head[_COUNT_BYTES:], *others])

    def _set(self, store: Store, keys: list[str], value: bytes) -> None:
        """A value is bound to its key, so that it cannot be replayed under another."""
        sealed = {}
        for key in keys:
            nonce = secrets.token_bytes(_NONCE_BYTES)
            sealed[key] = nonce + self._cipher.encrypt(nonce, value, store.full_key(key).encode())
        store.set(sealed)

    def _take(self, store: Store, key: str) -> bytes:
        found = store.get(key)
        store.delete(key)
        try:
            return self._cipher.decrypt(
                found[:_NONCE_BYTES], found[_NONCE_BYTES:], store.full_key(key).encode()
            )
        except (InvalidTag, ValueError):
            raise RuntimeError(
                "uep.steps found a micro-batch in the store that fails authentication, and did not unpickle "
                "it. Something other than this job's ranks writes to the store; close its port to others"
            ) from None

    def _place(self, storage: Any, where: str) -> Any:
        if where == "cpu":
            return storage
        kind = torch.device(where).type
        own = self._device if self._device.type == kind else kind
        return torch.serialization.default_restore_location(storage, str(own))

    def _give_up(self, error: Exception) -> None:
        self.has_failed = True
        warnings.warn(
            f"uep.steps cannot hand over a micro-batch ({type(error).__name__}: {error}), so this rank now "
            "runs all its own, and the others wait for it. Have the loader yield data that pickles",
            stacklevel=1,
        )


class _Pickler(pickle.Pickler):
    """Pickles a view without the rest of its storage, and refuses a tensor whose gradient would be lost."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return NotImplemented
        if value.requires_grad:
            raise ValueError(
                "it holds a tensor with a grad_fn or requires_grad, whose gradient would be lost"
            )
        if (
            value.layout != torch.strided
            or value.is_nested
            or value.untyped_storage().nbytes() <= value.nbytes
        ):
            return NotImplemented
        alone = value.clone()
        alone = alone if type(alone) is type(value) else alone.as_subclass(type(value))
        vars(alone).update(vars(value))
        return alone.__reduce_ex__(5)


#: `torch.save` takes its pickler from a module.
_PICKLE = types.SimpleNamespace(__name__=__name__, Pickler=_Pickler, dump=pickle.dump)
