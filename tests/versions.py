"""For the few tests whose oracle, not our code, differs under the old versions of `make test-floors`."""

import pytest
import transformers
from packaging.version import Version


def from_transformers(version, reason):
    return pytest.mark.skipif(Version(transformers.__version__) < Version(version), reason=reason)
