"""PyTorch on dense copies, as the judge of gradients."""

import torch

LAYOUTS = {"csr": torch.sparse_csr, "csc": torch.sparse_csc, "coo": torch.sparse_coo}


def operands(specs, dtype=torch.float64):
    """Leaves from specs such as "csr 4 5" or "dense 5", with values from 0.5 to 1.5."""
    generator = torch.Generator().manual_seed(0)
    found = []
    for spec in specs.split(","):
        kind, *extents = spec.split()
        shape = tuple(map(int, extents))
        x = torch.rand(shape, dtype=dtype, generator=generator) + 0.5
        if kind != "dense":
            x = (x * (torch.rand(shape, generator=generator) < 0.6)).to_sparse(layout=LAYOUTS[kind])
        found.append(x.requires_grad_())
    return found


def stored(x):
    return (x.detach().to_sparse_coo().coalesce().indices()).tolist()


def assert_same_gradients(ours, theirs, leaves):
    copies = [x.detach().to_dense().requires_grad_() for x in leaves]
    result, expected = ours(*leaves).to_dense(), theirs(*copies)
    torch.testing.assert_close(result, expected)
    seed = torch.randn(expected.shape, dtype=expected.dtype, generator=torch.Generator().manual_seed(1))
    wanted = torch.autograd.grad(expected, copies, seed)
    for leaf, copy, got, want in zip(
        leaves, copies, torch.autograd.grad(result, leaves, seed), wanted, strict=True
    ):
        assert got.layout == leaf.layout
        if leaf.layout != torch.strided:
            assert stored(got) == stored(leaf)
            want = torch.where(copy != 0, want, 0)
        torch.testing.assert_close(got.to_dense(), want)
