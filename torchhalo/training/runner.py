"""Run Lightning quietly, on whatever processes the launcher provides."""

import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from torchhalo.progress import progress_bar


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How to train, as opposed to what."""

    seed: int = 0
    device: str = "cpu"
    progress: bool = False
    checkpoint: Path | None = None  # a folder in which a long run keeps its state


def run_trainer(
    module: pl.LightningModule,
    steps_per_epoch: int,
    run: RunOptions,
    *,
    label: str,
    max_epochs: int,
    callbacks: Sequence[pl.Callback] = (),
    state_name: str | None = None,
) -> None:
    """With a `state_name`, each epoch is saved under it, and a run that finds it resumes."""
    state = None
    if run.checkpoint is not None and state_name is not None:
        state = run.checkpoint / f"{state_name}.ckpt"
        saver = pl.callbacks.ModelCheckpoint(
            run.checkpoint, state_name, enable_version_counter=False, save_on_train_epoch_end=True
        )
        callbacks = [*callbacks, saver]
    with quiet_lightning(), progress_bar(f"Training the {label}", None, run.progress) as advance:
        report = pl.callbacks.LambdaCallback(on_train_epoch_end=lambda *_: advance(1))
        trainer = pl.Trainer(
            **hardware(run.device),
            max_epochs=max_epochs,
            callbacks=[report, *callbacks],
            logger=False,
            enable_checkpointing=state is not None,
            enable_model_summary=False,
            enable_progress_bar=False,
            inference_mode=False,
            use_distributed_sampler=False,
        )
        with torch.random.fork_rng(devices=[]):  # data loaders draw from the global generator
            batches = torch.utils.data.DataLoader(range(steps_per_epoch))  # type: ignore[arg-type,var-annotated]
            resume = state if state is not None and state.exists() else None
            trainer.fit(module, batches, ckpt_path=resume, weights_only=True)


def hardware(device: str) -> dict[str, Any]:
    """Lightning's arguments for one device, or for every process that torchrun started."""
    chosen = torch.device(device)
    world, local = (int(os.environ.get(key, 1)) for key in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"))
    if world > 1:
        nodes = world // local
        return {"accelerator": chosen.type, "devices": local, "num_nodes": nodes, "strategy": "ddp"}
    indexed = chosen.type != "cpu" and chosen.index is not None
    return {"accelerator": chosen.type, "devices": [chosen.index] if indexed else 1}


@contextmanager
def quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
