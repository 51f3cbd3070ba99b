"""Train a graph attention layer (Velickovic et al., 2018) without storing a score for any edge.

python examples/attention.py
"""

import torch
from gcn import adjacency, communities, train

from sparseauto.torch import evaluate

FORMULA = "Y(i,l) = softmax(j in A(i,j), leaky_relu(s(i) + t(j))) * H(j,l)"


class Attention(torch.nn.Module):
    def __init__(self, features, width):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.randn(features, width) / features**0.5)
        self.query = torch.nn.Parameter(torch.randn(width) / width**0.5)
        self.key = torch.nn.Parameter(torch.randn(width) / width**0.5)

    def forward(self, graph, x):
        h = x @ self.weight
        return evaluate(FORMULA, A=graph, s=h @ self.query, t=h @ self.key, H=h)


if __name__ == "__main__":
    torch.manual_seed(0)
    matrix, x, labels = communities()
    accuracy = train(Attention(32, 8), adjacency(matrix, normalised=False), x, labels)
    print(f"accuracy on unseen nodes: {accuracy:.1%}")
