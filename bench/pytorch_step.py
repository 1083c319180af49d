"""The default network in PyTorch, for timing one training step."""

import time
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

GATE_WIDTH = 16


@dataclass
class Shape:
    """The sizes that `simulator bench --json` reports."""

    continuous: int
    labels: list[int]
    inputs: int
    masks: int
    bins: list[int]
    details: int
    latent: int
    width: int
    depth: int
    branches: int
    patterns: int


def perceptron(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, GATE_WIDTH), nn.SiLU(), nn.Linear(GATE_WIDTH, outputs))


class HTree(nn.Module):
    """Returns the mean objective of a batch that is already encoded and masked."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape
        first, augmented = shape.inputs + shape.masks, shape.width + shape.patterns
        self.sizes = [shape.continuous, *shape.labels, *shape.bins, shape.continuous]
        self.root_gate = perceptron(first, shape.patterns)
        self.stem = nn.Linear(first + shape.details, shape.width)
        self.sub_gates = nn.ModuleList(nn.Linear(augmented, shape.branches) for _ in range(shape.depth))
        self.branches = nn.ModuleList(nn.Linear(augmented, shape.branches * shape.width) for _ in range(shape.depth))
        self.merges = nn.ModuleList(nn.Linear(shape.width, shape.width) for _ in range(shape.depth))
        self.head = nn.Linear(shape.width, 2 * shape.latent)
        self.shortcut = nn.Linear(shape.inputs, shape.latent)
        self.prior = nn.Linear(shape.patterns, 2 * shape.latent)
        self.hidden = nn.Linear(shape.latent, shape.width)
        self.output = nn.Linear(shape.width, sum(self.sizes))
        self.missingness = perceptron(shape.latent + shape.patterns, shape.masks)

    def forward(
        self, x: Tensor, seen: Tensor, details: Tensor, fill: Tensor, values: Tensor, judged: Tensor, labels: Tensor
    ) -> Tensor:
        shape = self.shape
        plain = torch.cat([x, seen - 1], 1)
        pattern = self.root_gate(plain).softmax(1)
        stream = self.stem(torch.cat([plain, details], 1))
        negative_entropy = x.new_zeros(())
        for sub_gate, branches, merge in zip(self.sub_gates, self.branches, self.merges, strict=True):
            augmented = torch.cat([functional.rms_norm(stream, [shape.width]), pattern], 1)
            logits = sub_gate(augmented)
            gate = functional.gumbel_softmax(logits, hard=True)
            outputs = functional.silu(branches(augmented)).view(len(x), shape.branches, shape.width)
            stream = stream + merge(functional.dropout((gate.unsqueeze(2) * outputs).sum(1), 0.1))
            negative_entropy = negative_entropy - 0.7 * logits.softmax(1).sum()

        mean, log_variance = self.head(stream).chunk(2, 1)
        mean, log_variance = mean + self.shortcut(x), log_variance - 4
        latent = mean + (0.5 * log_variance).exp() * torch.randn_like(mean)
        guess, *groups, noise = self.output(latent + functional.silu(self.hidden(latent))).split(self.sizes, 1)
        noise = functional.softplus(noise + 7) - 7

        error, weight = (guess + fill - values).square(), judged * (0.5 * noise.detach()).exp()
        loss = 0.5 * ((error * (-noise).exp() + noise) * weight + 0.05 * error * (1 - judged)).sum()
        loss = loss - (torch.cat([group.log_softmax(1) for group in groups], 1) * labels).sum()
        prior_mean, prior_log_variance = self.prior(pattern).chunk(2, 1)
        ratio = log_variance - prior_log_variance
        divergence = 0.5 * (ratio.exp() + (mean - prior_mean).square() * (-prior_log_variance).exp() - ratio - 1).sum()
        logits = self.missingness(torch.cat([latent, pattern], 1))
        missingness = functional.binary_cross_entropy_with_logits(logits, seen, reduction="sum")
        return (loss + 0.0003 * divergence + 0.1 * missingness + 0.05 * negative_entropy) / len(x)


def step_seconds(shape: Shape, weights: int, batch: int, compiled: bool) -> float:
    """The fastest of several runs. Unlike ours, this step leaves out drawing, filling and encoding the batch."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    network = HTree(shape)
    if sum(weight.numel() for weight in network.parameters()) != weights:
        raise SystemExit("the PyTorch network no longer has the size of the Rust one; bring it up to date")
    objective = torch.compile(network, dynamic=False) if compiled else network
    optimiser = torch.optim.AdamW(network.parameters(), lr=1e-4, betas=(0.0, 0.99), fused=True)
    data = (
        torch.randn(batch, shape.inputs),
        (torch.rand(batch, shape.masks) < 0.8).float(),
        torch.rand(batch, shape.details),
        torch.randn(batch, shape.continuous),
        torch.randn(batch, shape.continuous),
        (torch.rand(batch, shape.continuous) < 0.2).float(),
        (torch.rand(batch, sum(shape.labels) + sum(shape.bins)) < 0.05).float(),
    )

    def run(steps: int) -> float:
        start = time.perf_counter()
        for _ in range(steps):
            optimiser.zero_grad()
            objective(*data).backward()
            nn.utils.clip_grad_norm_(network.parameters(), 10.0, foreach=True)
            optimiser.step()
        return (time.perf_counter() - start) / steps

    return min(run(50) for _ in range(10))


def sgemm_flops() -> float:
    """The machine's single-precision rate on one thread, on matrices that fit its cache."""
    torch.set_num_threads(1)
    size = 512
    a, b, out = torch.randn(size, size), torch.randn(size, size), torch.empty(size, size)
    times = []
    for _ in range(50):
        start = time.perf_counter()
        torch.mm(a, b, out=out)
        times.append(time.perf_counter() - start)
    return 2 * size**3 / min(times)
