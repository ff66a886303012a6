"""Machines that are only described. Their work runs on this one's CPU."""

from dataclasses import replace

from jaxdsge.backend.machine import cpu


def described_gpu(gigabytes=60.0):
    """On the last core, since JAX keeps its traces apart by the default device."""
    return replace(
        cpu(),
        devices=cpu().devices[-1:],
        is_accelerator=True,
        name="described GPU",
        device_bytes=int(gigabytes * 2**30),
    )
