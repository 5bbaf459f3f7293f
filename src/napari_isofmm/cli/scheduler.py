"""Reach the dask scheduler that ``--scheduler`` names."""

from __future__ import annotations

from typing import Any

from napari_isofmm.errors import InputError

_CONNECT_SECONDS = 10


def connect(address: str) -> Any:
    """Return a client of the dask scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs dask. Install it with: pip install "napari-isofmm[cluster]"') from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No dask scheduler answers at '{address}' ({error}). Give the address that 'dask scheduler' printed."
        ) from error
