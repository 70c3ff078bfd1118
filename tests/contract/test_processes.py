"""Fitting on several processes."""

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import torchheq
from tests.contract import cases
from torchheq.extend._contract.subject import ROUNDING

pytestmark = pytest.mark.slow
SHARES = {"uneven": [range(4), range(4, 12)], "one-empty": [range(0), range(12)]}


def fit_everything(rank, folder, names):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=2)
    results = {(n, s): cases.fit(cases.build(n), SHARES[s][rank]).state_dict() for n in names for s in SHARES}
    if rank == 0:
        results["alone"] = cases.fit(
            torchheq.SigmoidHEQ(cases.WIDTH), range(4), distributed=False
        ).state_dict()
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def states(tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("processes")
    selected = (item.callspec.params for item in request.session.items if hasattr(item, "callspec"))
    names = sorted({params.get("name") for params in selected if "shares" in params})
    torch.multiprocessing.spawn(fit_everything, (folder, names), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("shares", SHARES)
def test_both_end_with_the_statistics_of_all_the_data(states, name, layer, shares):
    assert_close(states[0][name, shares], states[1][name, shares], rtol=0, atol=0)
    merged = cases.build(name)
    merged.load_state_dict(states[0][name, shares])
    output = cases.subject(name).output
    assert_close(output(merged), output(layer), **ROUNDING)


def test_one_process_can_fit_alone(states):
    assert_close(states[0]["alone"], cases.fit(torchheq.SigmoidHEQ(cases.WIDTH), range(4)).state_dict())
