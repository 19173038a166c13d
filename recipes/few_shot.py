"""Few-shot meta-learning through a convex head, as in R2-D2 and MetaOptNet, beside a head that passes no gradient.

python recipes/few_shot.py --head softmax
"""

import argparse

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torch_ca
from torch_ca import losses
from torch_ca.penalties import L2

WAYS, SHOTS, QUERIES = 5, 5, 5
HEADS = {"ridge": losses.Squared(), "softmax": losses.Softmax(), "svm": losses.Hinge()}
LABELS = torch.arange(WAYS).repeat(SHOTS + QUERIES)  # of a task's images, whose first rows are its support
SUPPORT = WAYS * SHOTS


def draw_tasks(classes: Tensor, tasks: int) -> Tensor:
    """From images of shape (classes, examples, 8, 8), draw tasks of shape (tasks, rows, 12, 12), at random shifts."""
    chosen = torch.rand(tasks, 1, len(classes)).argsort(2)[..., :WAYS]
    examples = torch.rand(tasks, classes.shape[1], WAYS).argsort(1)[:, : SHOTS + QUERIES]
    shifted = F.pad(classes, (4, 4, 4, 4)).unfold(2, 12, 1).unfold(3, 12, 1)
    return shifted[(chosen, examples, *torch.randint(5, (2, *examples.shape)))].flatten(1, 2)


class Learner(nn.Module):
    def __init__(self, head: losses.Loss, through_head: bool) -> None:
        super().__init__()
        self.head, self.through_head = head, through_head
        layers = nn.Conv2d(1, 16, 4), nn.ReLU(), nn.Conv2d(16, 32, 3, stride=2), nn.ReLU(), nn.Flatten()
        self.backbone = nn.Sequential(*layers, nn.Linear(512, 64), nn.LayerNorm(64))
        self.log_alpha, self.log_scale = nn.Parameter(torch.zeros(())), nn.Parameter(torch.ones(()))

    def forward(self, images: Tensor) -> Tensor:
        """Fit a head to each task's support, and return the scores of its queries."""
        features = self.backbone(images.reshape(-1, 1, 12, 12)).unflatten(0, images.shape[:2])
        targets = F.one_hot(LABELS[:SUPPORT]).expand(len(images), -1, -1)
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.through_head):
            weight, bias, _ = torch_ca.solve(features[:, :SUPPORT], targets, L2(self.log_alpha.exp()), loss=self.head)
        assert bias is not None
        return self.log_scale.exp() * (features[:, SUPPORT:] @ weight.mT + bias[:, None])


def accuracy(head: str, steps: int, seed: int, through_head: bool) -> float:
    """Train on tasks of the digits 0 to 4, whose quarter turns count as more classes. Test on the digits 5 to 9."""
    torch.manual_seed(seed)
    digits = load_digits()
    images = torch.stack([torch.tensor(digits.images[digits.target == k][:170] / 16).float() for k in range(10)])
    seen, tests = torch.cat([images[:5].rot90(turns, (2, 3)) for turns in range(4)]), draw_tasks(images[5:], 400)
    model = Learner(HEADS[head], through_head)
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(steps):
        optimizer.zero_grad()
        F.cross_entropy(model(draw_tasks(seen, 8)).mT, LABELS[SUPPORT:].expand(8, -1)).backward()
        optimizer.step()
    with torch.no_grad():
        return float((model(tests).argmax(2) == LABELS[SUPPORT:]).float().mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--head", choices=list(HEADS), default="softmax")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    print(f"with no gradient through the head: {accuracy(flags.head, flags.steps, flags.seed, False):.1%}")
    print(f"with it: {accuracy(flags.head, flags.steps, flags.seed, True):.1%}")
