"""Train a graph attention layer (Velickovic et al., 2018) without storing a score for any edge.

python examples/attention.py
"""

import torch
from gcn import adjacency, communities, train

from sparseauto.torch import evaluate

FORMULA = "O(i,l) = A(i,j) * exp(leaky_relu(s(i) + t(j)) - m(i)) * H(j,l)"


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
        # A column of ones makes the same pass over the edges add up the softmax's denominators.
        sums = evaluate(FORMULA, A=graph, s=s, t=t, m=m, H=torch.nn.functional.pad(h, (0, 1), value=1))
        weighted, total = sums.split([h.shape[1], 1], dim=1)
        return evaluate("Y(i,l) = O(i,l) / z(i)", O=weighted, z=total.squeeze(1))


if __name__ == "__main__":
    torch.manual_seed(0)
    matrix, x, labels = communities()
    accuracy = train(Attention(32, 8), adjacency(matrix, normalised=False), x, labels)
    print(f"accuracy on unseen nodes: {accuracy:.1%}")
