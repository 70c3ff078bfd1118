"""Every registered class, differentiated in each way that torch has."""

import pytest

from tests.contract.modules import SUBJECTS
from torchheq.extend._contract import checks_of, derivatives

CHECKS = checks_of(derivatives)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")]


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", SUBJECTS)
def test_derivatives(name, check):
    CHECKS[check](SUBJECTS[name])
