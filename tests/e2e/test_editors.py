"""The schema for editors, and completion in a shell."""

import json
import subprocess

import jsonschema
import pytest
import yaml

from harness.machine import PROJECT
from harness.project import LAKELIFT


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(subprocess.check_output([LAKELIFT, "schema"]))
    jsonschema.Draft7Validator.check_schema(schema)
    return jsonschema.Draft7Validator(schema)


def test_every_example_fits_the_schema(validator):
    files = [*(PROJECT / "examples").rglob("*.yaml"), PROJECT / "cli/src/demo/migration.yaml"]
    documents = [own for file in files for own in yaml.safe_load_all(file.read_text())]
    assert sum(own.get("kind") == "Migration" for own in documents) >= 8
    for document in documents:
        validator.validate(document)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"steps": [{"name": "a", "sql": "x", "outptu": {}}]}, "'outptu' was unexpected"),
        (
            {"steps": [{"name": "a", "sql": "x", "output": {"format": "orc"}}]},
            "'orc' is not one of",
        ),
        ({"executors": {"memory": [1]}}, "[1] is not of type"),
    ],
)
def test_the_schema_refuses_a_slip(validator, change, words):
    manifest = yaml.safe_load((PROJECT / "examples/postgres-to-s3.yaml").read_text())
    manifest["spec"] |= change
    [error] = validator.iter_errors(manifest)
    assert words in error.message


def test_bash_completes_commands_and_flags():
    def completed(*words):
        script = f"""source <({LAKELIFT} completions bash); COMP_WORDS=(lakelift "$@"); COMP_CWORD=$#
            _lakelift lakelift "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"; echo "${{COMPREPLY[@]}}\""""
        return subprocess.check_output(["bash", "-c", script, "bash", *words], text=True).split()

    assert completed("d") == ["demo"] and completed("run", "--ag") == ["--again"]
