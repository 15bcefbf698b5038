"""Damaged files, full disks, and what must stay private."""

import json
import os
import resource
import stat

import numpy as np
import pytest

import distlp
from distlp.runtime.transports import shared_memory as memory_group
from distlp.storage.scratch import ScratchFile, scratch_directory
from distlp.storage.stores.credentials import redacted, secrets_in, without_credentials
from distlp.storage.stores.location import Location
from tests.problems import assert_same_problem, random_problem
from tests.stores import content_of

PROBLEM = random_problem(70, 6, 9)


@pytest.mark.parametrize("table", ["matrix", "rows", "cols"])
def test_a_flipped_byte_is_an_error_naming_the_file_or_changes_nothing(tmp_path, table):
    PROBLEM.write(tmp_path)
    (file,) = (tmp_path / table).iterdir()
    whole, complaints = file.read_bytes(), []
    for at in range(0, len(whole), 7):
        file.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        try:
            assert_same_problem(distlp.read(tmp_path), PROBLEM)
        except distlp.InputError as error:
            complaints.append(str(error))
    assert len(complaints) > 50
    assert [each for each in complaints if str(file) not in each] == []


@pytest.mark.parametrize("damage", ["flipped", "truncated"])
def test_a_worker_names_the_damaged_file(tmp_path, client_with, damage):
    PROBLEM.write(tmp_path)
    (file,) = (tmp_path / "matrix").iterdir()
    whole = file.read_bytes()
    file.write_bytes(whole[:-9] if damage == "truncated" else whole[:250] + bytes([whole[250] ^ 1]) + whole[251:])
    with pytest.raises(distlp.InputError, match=f"{file}: damaged"):
        distlp.solve(tmp_path, client=client_with(2))


def test_a_manifest_cannot_point_out_of_its_dataset(tmp_path):
    PROBLEM.write(tmp_path / "lp")
    random_problem(71, 6, 9).write(tmp_path / "other")
    before, manifest = content_of(tmp_path / "other"), json.loads((file := tmp_path / "lp/manifest.json").read_text())
    manifest["blocks"][0]["file"] = f"../other/{manifest['blocks'][0]['file']}"
    file.write_text(json.dumps(manifest))
    assert_same_problem(distlp.read(tmp_path / "lp"), PROBLEM)
    PROBLEM.write(tmp_path / "lp", overwrite=True)
    assert content_of(tmp_path / "other") == before


def test_a_disk_that_fills_leaves_the_earlier_solution_whole(tmp_path, command):
    random_problem(72, 20, 4000, density=0.05).write(tmp_path / "lp")
    distlp.solve(tmp_path / "lp", iteration_limit=0, out=tmp_path / "out")
    before = content_of(tmp_path / "out")

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    flags = "--iteration-limit", 50, "--out", "out", "--overwrite"
    assert "cannot be written" in command("solve", "lp", *flags, expect=1, preexec_fn=small_disk).stderr
    assert content_of(tmp_path / "out") == before


def test_scratch_and_shared_memory_are_private_whatever_the_umask(tmp_path):
    previous = os.umask(0)
    try:
        file, shared = ScratchFile(str(tmp_path)), memory_group._create(8)
        file.append(np.ones(1))
        with scratch_directory(str(tmp_path)) as folder:
            modes = [stat.S_IMODE(os.stat(each).st_mode) for each in (file._file.fileno(), shared, folder)]
    finally:
        os.umask(previous)
    file.close()
    os.remove(shared)
    assert modes == [0o600, 0o600, 0o700]


@pytest.mark.parametrize(
    ("url", "label"),
    [
        ("s3://AKIA:se/cr+et@bucket/lp", "s3://bucket/lp"),
        ("ftp://me:p@ss@host:21/lp", "ftp://host:21/lp"),
        ("https://token@host/lp.mps?sig=abc&se=1", "https://host/lp.mps"),
        ("https://host:8080/data/me@work/lp", "https://host:8080/data/me@work/lp"),
        ("simplecache::sftp://me:word@host/lp", "simplecache::sftp://host/lp"),
    ],
)
def test_a_url_is_shown_without_its_credentials(url, label):
    assert without_credentials(url) == label
    assert redacted(f"why? '{url}' failed") == f"why? '{label}' failed"


def test_secrets_are_found_at_any_depth_of_the_options():
    options = {"anon": False, "client_kwargs": {"aws_secret_access_key": "hush", "region_name": "north"}}
    assert secrets_in("s3://bucket/lp?X-Amz-Signature=f00d&versionId=12345", options) == {"hush", "f00d"}


def test_a_signed_urls_query_is_no_part_of_its_name():
    assert Location(None, "https://host/model.lp?sig=a/b", "").name == "model.lp"
