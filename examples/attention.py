"""Train a graph attention layer (Velickovic et al., 2018) without storing a score for any edge.

python examples/attention.py
"""

import torch
from gcn import adjacency, communities, train

from sparseauto.torch import evaluate

WEIGHT = "A(i,j) * exp(leaky_relu(s(i) + t(j)) - m(i))"


class Attention(torch.nn.Module):
    def __init__(self, features, width):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.randn(features, width) / features**0.5)
        self.query = torch.nn.Parameter(torch.randn(width) / width**0.5)
        self.key = torch.nn.Parameter(torch.randn(width) / width**0.5)

    def forward(self, graph, x):
        h = x @ self.weight
        s, t = h @ self.query, h @ self.key
        # A softmax is the same after any shift. No score in row i exceeds m(i), so exp cannot overflow.
        m = torch.nn.functional.leaky_relu(s + t.max()).detach()
        total = evaluate(f"z(i) = {WEIGHT}", A=graph, s=s, t=t, m=m)
        return evaluate(f"O(i,l) = {WEIGHT} * H(j,l) / z(i)", A=graph, s=s, t=t, m=m, H=h, z=total)


if __name__ == "__main__":
    torch.manual_seed(0)
    matrix, x, labels = communities()
    accuracy = train(Attention(32, 8), adjacency(matrix, normalised=False), x, labels)
    print(f"accuracy on unseen nodes: {accuracy:.1%}")
