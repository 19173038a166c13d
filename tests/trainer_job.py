"""Under python or torchrun: Trainer on stock models and drawn settings, whole and resumed, beside a plain loop."""

import math
import os
import random
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
import transformers as hf
from support import batch_of

from torch_ca.adabatch.huggingface import AdaBatchSeq2SeqTrainer, AdaBatchTrainer

FOLDER, RANKS, RATE, LARGEST = Path(sys.argv[1]), int(os.environ.get("WORLD_SIZE", 1)), 0.02, 24
SIZES = {"vocab_size": 11, "hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
BERT = SIZES | {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
T5 = {"vocab_size": 11, "d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2, "dropout_rate": 0.0}
GPT2 = {"vocab_size": 11, "n_embd": 8, "n_layer": 1, "n_head": 2, "resid_pdrop": 0, "embd_pdrop": 0, "attn_pdrop": 0}
MODELS = [  # with the kind of their labels
    (lambda: hf.BertForSequenceClassification(hf.BertConfig(**BERT)), "class"),
    (lambda: hf.RobertaForTokenClassification(hf.RobertaConfig(num_labels=11, **BERT)), "tokens"),
    (lambda: hf.LlamaForSequenceClassification(hf.LlamaConfig(pad_token_id=0, **SIZES)), "class"),
    (lambda: hf.LlamaForCausalLM(hf.LlamaConfig(**SIZES)), "tokens"),
    (lambda: hf.T5ForConditionalGeneration(hf.T5Config(decoder_start_token_id=0, **T5)), "tokens"),
    (lambda: hf.GPT2LMHeadModel(hf.GPT2Config(**GPT2)), "tokens"),
    (lambda: hf.ElectraForMaskedLM(hf.ElectraConfig(embedding_size=8, **BERT)), "tokens"),
    (lambda: hf.BertForSequenceClassification(hf.BertConfig(num_labels=1, **BERT)), "number"),
]
SHARES = {"cosine": lambda done: (1 + math.cos(math.pi * done)) / 2, "linear": lambda done: 1 - done}


class Draw(NamedTuple):
    samples: int
    micro_batch: int
    accumulation: int
    epochs: int
    max_steps: int
    clipping: float
    schedule: str
    resumed_at: int

    @property
    def first(self):
        return self.micro_batch * self.accumulation * RANKS

    @property
    def total(self):
        return self.max_steps * self.first if self.max_steps > 0 else self.epochs * self.samples


def drawn(seed):
    draw = random.Random(10 * seed + RANKS)
    sizes = draw.randint(37, 55), draw.randint(2, 3), draw.randint(1, 2), draw.randint(2, 3)
    others = draw.choice([-1, 17]), draw.choice([0.0, 0.5]), draw.choice([*SHARES]), draw.randint(2, 7)
    return Draw(*sizes, *others)


def columns_for(kind, samples):
    torch.manual_seed(samples)
    tokens = torch.randint(3, 11, (samples, 6))
    tagged = tokens.masked_fill(torch.arange(6) >= torch.randint(2, 7, (samples, 1)), -100)
    labels = {"class": tokens[:, 0] % 2, "number": tokens[:, 0] / 5, "tokens": tagged}
    return {"input_ids": tokens, "labels": labels[kind]}


def stock_loss(model, inputs):
    return model(**inputs).loss


def own_loss(model, inputs):
    return F.cross_entropy(model(inputs["input_ids"]).logits, inputs["labels"], label_smoothing=0.3)


class OwnLossAndOrder(AdaBatchTrainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        return own_loss(model, inputs)

    def _get_train_sampler(self, train_dataset=None):
        return range(len(self.train_dataset))[::-1]


class Stream(torch.utils.data.IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


def shuffled(epoch, samples):
    return np.random.default_rng([0, epoch]).permutation(samples)


def plain(model, columns, draw, loss_of, order_of):
    """The rule, written out. Returns the samples seen, and the last rate."""
    optimizer, seen, epoch, order = torch.optim.SGD(model.parameters(), RATE), 0, 0, []
    while seen < draw.total:
        if not len(order):
            order, epoch = order_of(epoch, draw.samples), epoch + 1
        share = SHARES[draw.schedule](seen // draw.first / math.ceil(draw.total / draw.first))
        size = min(LARGEST, draw.first * 2 ** math.floor(math.log2(1 / share) + 1e-9))
        left = draw.total - seen
        if left < len(order) == draw.samples and 2 * left < size:
            break  # too few for an epoch of their own
        optimizer.param_groups[0]["lr"] = RATE * share * size / draw.first
        rows, order = np.split(order, [batch_of(min(left, len(order)), size, draw.first)])
        optimizer.zero_grad()
        loss_of(model, {name: column[rows.tolist()] for name, column in columns.items()}).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), draw.clipping or math.inf)
        optimizer.step()
        seen += len(rows)
    return seen, optimizer.param_groups[0]["lr"]


class Epochs(hf.TrainerCallback):
    ended = 0

    def on_epoch_end(self, *arguments, **options):
        self.ended += 1


def trained(kind, model, data, draw, checkpoint=None):
    arguments = hf.Seq2SeqTrainingArguments(
        str(FOLDER),
        per_device_train_batch_size=draw.micro_batch,
        gradient_accumulation_steps=draw.accumulation,
        num_train_epochs=draw.epochs,
        max_steps=draw.max_steps,
        learning_rate=RATE,
        lr_scheduler_type=draw.schedule,
        optim="sgd",
        max_grad_norm=draw.clipping,
        seed=0,
        use_cpu=True,
        save_steps=draw.resumed_at,
        logging_steps=1,
        include_num_input_tokens_seen=True,
        disable_tqdm=True,
        report_to=[],
    )
    trainer = kind(model, arguments, train_dataset=data, rule="linear", max_batch_size=LARGEST, callbacks=[Epochs()])
    trainer.remove_callback(hf.PrinterCallback)
    trainer.train(checkpoint)
    if RANKS > 1:
        dist.barrier()
    return trainer


def made(make):
    torch.manual_seed(0)
    return make()


def compare(make, labels, draw, kind=AdaBatchTrainer, *, loss_of=stock_loss, order_of=shuffled):
    columns, expected = columns_for(labels, draw.samples), made(make)
    seen, last_rate = plain(expected, columns, draw, loss_of, order_of)
    data = [{name: column[k] for name, column in columns.items()} for k in range(draw.samples)]
    for checkpoint in (None, str(FOLDER / f"checkpoint-{draw.resumed_at}")):
        trainer = trained(kind, made(make), data, draw, checkpoint)
        case = f"{type(expected).__name__}, {draw}, from {checkpoint}"
        print(case)
        torch.testing.assert_close([*trainer.model.parameters()], [*expected.parameters()], atol=2e-6, rtol=1e-4)
        assert trainer.state.num_input_tokens_seen == 6 * seen and trainer.state.total_flos > 0, case
        rates = [row["learning_rate"] for row in trainer.state.log_history if "learning_rate" in row]
        assert math.isclose(rates[-1], last_rate), case
        assert checkpoint or trainer.pop_callback(Epochs).ended == math.ceil(seen / draw.samples), case


hf.logging.set_verbosity_error()
hf.logging.disable_progress_bar()
for seed, (make, labels) in enumerate(MODELS):
    is_seq2seq = made(make).config.is_encoder_decoder
    compare(make, labels, drawn(seed), AdaBatchSeq2SeqTrainer if is_seq2seq else AdaBatchTrainer)
compare(*MODELS[0], drawn(9), OwnLossAndOrder, loss_of=own_loss, order_of=lambda _, count: np.arange(count)[::-1])

draw = Draw(200, 2, 1, 1, 17, 0.0, "linear", 99)
columns, expected = columns_for("class", draw.samples), made(MODELS[0][0])
plain(expected, columns, draw, stock_loss, lambda _, count: np.arange(count))
stream = Stream([{name: column[k] for name, column in columns.items()} for k in range(draw.samples)])
streamed = trained(AdaBatchTrainer, made(MODELS[0][0]), stream, draw).model
torch.testing.assert_close([*streamed.parameters()], [*expected.parameters()], atol=2e-6, rtol=1e-4)
print("every run agrees")
if RANKS > 1:
    dist.destroy_process_group()
    time.sleep(0.5)  # the trainers still hold the group, whose threads must not ask for the GIL while Python ends
