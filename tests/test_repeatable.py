"""What keeps the tests themselves the same from run to run."""

import gzip

import pytest


@pytest.mark.parametrize("content", [gzip.compress(b"x,y\n"), "x,y\n" * 20])
def test_generated_content_stays_out_of_an_id(content, request):
    assert request.node.callspec.id in ("content0", "content1")
