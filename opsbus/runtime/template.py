"""Imported once by the fork server, so that its workers start at once and share this memory."""

import gc

from opsbus.runtime.worker import load_kernels

load_kernels()
gc.freeze()
