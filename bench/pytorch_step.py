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
        self.sizes = [shape.continuous, *shape.labels, shape.continuous]
        self.root_gate = perceptron(first, shape.patterns)
        self.stem = nn.Linear(first, shape.width)
        self.details = nn.Linear(shape.details, shape.width)
        self.sub_gates = nn.ModuleList(nn.Linear(augmented, shape.branches) for _ in range(shape.depth))
        self.branches = nn.ModuleList(nn.Linear(augmented, shape.branches * shape.width) for _ in range(shape.depth))
        self.merges = nn.ModuleList(nn.Linear(shape.width, shape.width) for _ in range(shape.depth))
        self.head = nn.Linear(shape.width, 1)
        self.prior = nn.Linear(shape.patterns, shape.latent + 1)
        self.hidden = nn.Linear(shape.latent, shape.width)
        self.output = nn.Linear(shape.width, sum(self.sizes))
        self.bins = nn.Linear(shape.width, sum(shape.bins))
        self.direct_cells = nn.Linear(first, sum(shape.labels))
        self.direct_details = nn.Linear(shape.details, sum(shape.labels))
        self.missingness = perceptron(shape.latent + shape.patterns, shape.masks)

    def forward(self, batch: tuple[Tensor, ...]) -> Tensor:
        shape, (x, seen, details, fill, scale, values, judged, labels) = self.shape, batch
        plain = torch.cat([x, seen - 1], 1)
        pattern = self.root_gate(plain).softmax(1)
        stream = self.stem(plain) + self.details(details)
        negative_entropy = x.new_zeros(())
        for sub_gate, branches, merge in zip(self.sub_gates, self.branches, self.merges, strict=True):
            augmented = torch.cat([functional.rms_norm(stream, [shape.width]), pattern], 1)
            logits = sub_gate(augmented)
            gate = functional.gumbel_softmax(logits, hard=True)
            outputs = functional.silu(branches(augmented)).view(len(x), shape.branches, shape.width)
            stream = stream + merge(functional.dropout((gate.unsqueeze(2) * outputs).sum(1), 0.1))
            negative_entropy = negative_entropy - 0.7 * logits.softmax(1).sum()

        log_variance = self.head(stream) - 4
        latent = stream + (0.5 * log_variance).exp() * torch.randn_like(stream)
        hidden = latent + functional.silu(self.hidden(latent))
        guess, *groups, noise = self.output(hidden).split(self.sizes, 1)
        direct = (4 * (self.direct_cells(plain) + self.direct_details(details))).split(shape.labels, 1)
        groups = [logits + added for logits, added in zip(groups, direct, strict=True)]
        groups.extend(self.bins(hidden).split(shape.bins, 1))
        noise = functional.softplus(noise + 2 * scale + 7) - 7

        error, weight = (guess * scale.exp() + fill - values).square(), judged * (0.5 * noise.detach() - scale).exp()
        loss = 0.5 * ((error * (-noise).exp() + noise) * weight + 0.05 * error * (1 - judged)).sum()
        loss = loss - (torch.cat([group.log_softmax(1) for group in groups], 1) * labels).sum()
        prior_mean, prior_log_variance = self.prior(pattern).split([shape.latent, 1], 1)
        ratio = log_variance - prior_log_variance
        distance = (stream - prior_mean).square().sum(1, keepdim=True) * (-prior_log_variance).exp()
        divergence = 0.5 * (shape.latent * (ratio.exp() - ratio - 1) + distance).sum()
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
        -torch.rand(batch, shape.continuous),
        torch.randn(batch, shape.continuous),
        (torch.rand(batch, shape.continuous) < 0.2).float(),
        (torch.rand(batch, sum(shape.labels) + sum(shape.bins)) < 0.05).float(),
    )

    def run(steps: int) -> float:
        start = time.perf_counter()
        for _ in range(steps):
            optimiser.zero_grad()
            objective(data).backward()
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
