"""Compose, Kubernetes and the image's entry point. No engine or cluster is needed."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from farflung.cli.configuration import ServeOptions

ROOT = Path(__file__).parents[2]
KUBERNETES = ROOT / "deploy" / "kubernetes"


def load(file):
    return yaml.safe_load(file.read_text())


def settings(variables):
    """As `serve` would take them, but refusing a name that it would ignore."""
    values = {name.removeprefix("FARFLUNG_").lower(): value for name, value in variables.items()}
    assert set(values) <= set(ServeOptions.model_fields)
    options = ServeOptions(**values)
    options.coreset_settings()
    return options


def test_the_compose_file_fits_its_schema_stays_on_loopback_and_names_real_settings_and_files():
    file = ROOT / "docker-compose.yml"
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", file]
    done = subprocess.run(check, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    services = load(file)["services"]
    assert all(port.startswith("127.0.0.1:") for service in services.values() for port in service["ports"])
    assert settings(services["farflung"]["environment"]).metric == "haversine"
    assert settings(services["farflung"]["environment"]).open_hosts == {"localhost", "127.0.0.1"}
    mounted = [volume.split(":")[0] for service in services.values() for volume in service["volumes"]]
    assert [source for source in mounted if source.startswith(".") and not (ROOT / source).exists()] == []


def test_every_kubernetes_manifest_is_listed_and_fits_its_schema():
    listed = load(KUBERNETES / "kustomization.yaml")["resources"]
    assert {*listed, "kustomization.yaml"} == {file.name for file in KUBERNETES.iterdir()}
    for name in listed:
        kubernetes_validate.validate(load(KUBERNETES / name), "1.33", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(load(KUBERNETES / "statefulset.yaml") | {"spce": {}}, "1.33", strict=True)


def test_a_pod_gets_real_settings_its_own_name_and_the_port_that_its_probes_ask():
    [container] = load(KUBERNETES / "statefulset.yaml")["spec"]["template"]["spec"]["containers"]
    own = {one["name"]: one.get("value") or one["valueFrom"]["fieldRef"]["fieldPath"] for one in container["env"]}
    image = dict(re.findall(r"(FARFLUNG_\w+)=(\S+)", (ROOT / "deploy" / "Dockerfile").read_text()))
    options = settings(image | load(KUBERNETES / "settings.yaml")["data"] | own)
    assert options.instance_id == "metadata.name"
    assert options.open_hosts == set()
    assert options.http == f"0.0.0.0:{container['ports'][0]['containerPort']}"
    assert {"name": "state", "mountPath": str(options.state_dir)} in container["volumeMounts"]


PROBE = """
import numpy as np
from farflung.core.distances.spherical import _normalize_runs as kernel
kernel(np.ones(2), np.array([0, 2]))
print(kernel.stats.cache_hits.total(), kernel.stats.cache_path)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the image is Linux")
def test_the_entry_point_loads_kernels_that_were_compiled_ahead_for_another_processor(tmp_path):
    script = shutil.copy(ROOT / "deploy" / "with-kernels", tmp_path)

    def hits(cache, processor):
        env = os.environ | {"NUMBA_CACHE_DIR": str(cache), "NUMBA_CPU_NAME": processor}
        count, path = subprocess.check_output([script, sys.executable, "-c", PROBE], env=env, text=True).split()
        assert Path(path).parent == cache
        return int(count)

    (tmp_path / "kernels").mkdir()
    assert hits(tmp_path / "building", "skylake") == 0
    (tmp_path / "building").replace(tmp_path / "kernels")
    assert hits(tmp_path / "running", "znver3") == 1
