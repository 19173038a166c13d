"""Under torchrun: each framework's weights, whole and resumed in mid-epoch, beside a plain loop's on one process."""

import math
import sys
import time
from pathlib import Path

import lightning
import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
import transformers
from accelerate import Accelerator, skip_first_batches
from lightning.pytorch.callbacks import ModelCheckpoint
from support import batch_of
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook

from torch_ca import AdaBatch, AdaBatchLoader
from torch_ca.adabatch.huggingface import AdaBatchTrainer
from torch_ca.adabatch.lightning import AdaBatchCallback

FOLDER, SAMPLES, FIRST, EPOCHS, RATE = Path(sys.argv[1]), 43, 8, 3, 0.05
STEPS = math.ceil(EPOCHS * SAMPLES / FIRST)
torch.manual_seed(0)
TOKENS = torch.randint(11, (SAMPLES, 6))
LABELS = TOKENS.masked_fill(torch.arange(6) >= torch.randint(2, 7, (SAMPLES, 1)), -100)
POINTS = torch.utils.data.TensorDataset(torch.randn(SAMPLES, 3), torch.randn(SAMPLES, 1))
EARLY = AdaBatchLoader(range(SAMPLES), SAMPLES - 1, drop_last=True)  # before there is a group


def linear():
    torch.manual_seed(0)
    return torch.nn.Linear(3, 1)


def language_model():
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=11, **sizes))


def plain(model, loss_of):
    """The rule, written out."""
    optimizer, seen = torch.optim.SGD(model.parameters(), RATE), 0
    for epoch in range(EPOCHS):
        order = np.random.default_rng([0, epoch]).permutation(SAMPLES)
        while len(order):
            share = (1 + math.cos(math.pi * (seen // FIRST) / STEPS)) / 2
            size = min(24, FIRST * 2 ** math.floor(math.log2(1 / share) + 1e-9))
            optimizer.param_groups[0]["lr"] = RATE * share * size / FIRST
            rows, order = np.split(order, [batch_of(len(order), size, FIRST)])
            optimizer.zero_grad()
            loss_of(model, rows).backward()
            optimizer.step()
            seen += len(rows)
    return model


def parts(model, micro_batch=None):
    optimizer = torch.optim.SGD(model.parameters(), RATE)
    loader = AdaBatchLoader(POINTS, FIRST, micro_batch=micro_batch, seed=0)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    return optimizer, loader, AdaBatch.from_scheduler(schedule, loader, max_batch_size=24)


def same(model, expected):
    torch.testing.assert_close([*model.parameters()], [*expected.parameters()], atol=1e-6, rtol=1e-5)


class Module(lightning.LightningModule):
    def __init__(self, micro_batch=None):
        super().__init__()
        self.layer, self.validated, self.sizes, self.passes, self.reduced = linear(), [], [], [], []
        self.optimizer, self.loader, self.scheduler = parts(self.layer, micro_batch)

    def on_train_start(self):
        ddp = self.trainer.strategy.model
        ddp.register_comm_hook(None, lambda group, bucket: self.reduced.append(1) or allreduce_hook(group, bucket))

    def training_step(self, batch):
        self.sizes.append(self.loader.batch_size)
        self.passes.append(len(batch[0]))
        self.log("samples", float(len(batch[0])), sync_dist=True)  # which needs as many passes on every rank
        return F.mse_loss(self.layer(batch[0]), batch[1])

    def validation_step(self, batch):
        self.validated.append(self.current_epoch)

    def configure_optimizers(self):
        assert self.trainer.estimated_stepping_batches  # this asks for the loader before a checkpoint is restored
        return {"optimizer": self.optimizer, "lr_scheduler": {"scheduler": self.scheduler, "interval": "step"}}


class NewLoaders(lightning.LightningDataModule):
    def train_dataloader(self):
        return AdaBatchLoader(POINTS, FIRST, seed=0)


def lightning_trainer(**limits):
    saving = ModelCheckpoint(FOLDER, "{step}", every_n_train_steps=1, save_top_k=-1, enable_version_counter=False)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
    callbacks = [AdaBatchCallback(), saving]
    return lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", callbacks=callbacks, **quiet, **limits)


def with_lightning(checkpoint, micro_batch=None):
    module = Module(micro_batch)
    lightning_trainer(max_epochs=EPOCHS).fit(module, module.loader, [0], ckpt_path=checkpoint)
    assert checkpoint or module.validated == [0, 1, 2], module.validated
    return module


def with_accelerate(resumed):
    accelerator, model = Accelerator(cpu=True), linear()
    optimizer, loader, scheduler = parts(model)
    model, optimizer, loader, scheduler = accelerator.prepare(model, optimizer, loader, scheduler)
    accelerator.register_for_checkpointing(loader)
    if resumed:
        accelerator.load_state(FOLDER / "state")
    for epoch in range(int(resumed), EPOCHS):
        for step, (x, y) in enumerate(skip_first_batches(loader, 4) if resumed and epoch == 1 else loader):
            optimizer.zero_grad()
            accelerator.backward(F.mse_loss(model(x), y) * loader.weight)
            optimizer.step()
            scheduler.step()
            if (resumed, epoch, step) == (False, 1, 3):
                accelerator.save_state(FOLDER / "state")
    return model


def with_trainer(checkpoint):
    arguments = transformers.TrainingArguments(
        str(FOLDER),
        per_device_train_batch_size=2,
        gradient_accumulation_steps=2,
        num_train_epochs=EPOCHS,
        learning_rate=RATE,
        lr_scheduler_type="cosine",
        optim="sgd",
        max_grad_norm=0,
        seed=0,
        use_cpu=True,
        save_steps=9,
        eval_strategy="epoch",
        disable_tqdm=True,
        report_to=[],
    )
    data = [{"input_ids": tokens, "labels": labels} for tokens, labels in zip(TOKENS, LABELS, strict=True)]
    trainer = AdaBatchTrainer(
        language_model(), arguments, train_dataset=data, eval_dataset=data[:4], rule="linear", max_batch_size=24
    )
    trainer.train(checkpoint)
    assert [row["epoch"] for row in trainer.state.log_history if "eval_loss" in row] == [1, 2, 3]
    return trainer.model


expected = plain(linear(), lambda model, rows: F.mse_loss(model(POINTS[rows][0]), POINTS[rows][1]))
for checkpoint in (None, FOLDER / "step=9.ckpt", FOLDER / "step=6.ckpt"):
    same(with_lightning(checkpoint), expected)
same(with_lightning(FOLDER / "step=9.ckpt", micro_batch=3), expected)
same(module := with_lightning(None, micro_batch=3), expected)
assert max(module.passes) == 3 and len(module.reduced) == module.trainer.global_step < len(module.passes) / 2
assert sum(len(x) for x, _ in module.loader) > SAMPLES // 3  # outside Lightning it yields whole shares again
module = Module()
lightning_trainer(max_epochs=EPOCHS, reload_dataloaders_every_n_epochs=1).fit(module, datamodule=NewLoaders())
same(module, expected)
module = Module()
lightning_trainer(max_steps=STEPS, val_check_interval=5).fit(module, module.loader, [0])
assert module.sizes == sorted(module.sizes) and len(module.sizes) < STEPS and {0, 1, 2} <= set(module.validated)
assert len(next(iter(EARLY))) == SAMPLES // 2
for resumed in (False, True):
    same(with_accelerate(resumed), expected)
    dist.barrier()
expected = plain(language_model(), lambda model, rows: model(TOKENS[rows], labels=LABELS[rows]).loss)
for checkpoint in (None, str(FOLDER / "checkpoint-9")):
    same(with_trainer(checkpoint), expected)
    dist.barrier()
print("all three agree")
time.sleep(0.5)  # the trainers still hold the group, whose threads must not ask for the GIL while Python ends
