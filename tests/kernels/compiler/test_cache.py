"""The disk cache, on a copy of the kernels with two small modules added."""

import ast
import os
import pty
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

import karush_kernels
from karush_kernels.compiler import clock, loading, processor
from karush_kernels.compiler.cache import CacheEntry, write_note

IN_EVERY_KEY, NO_PART_OF_CODE = {"block", "loading"}, {"helpers"}
CALLEE = """
from karush_kernels.compiler import Floats
from karush_kernels.compiler import kernel

@kernel
def pick(values: Floats, i: int) -> float:
    return values[i] + {}
"""
CALLER = """
from karush_kernels.callee import pick
from karush_kernels.compiler import Floats
from karush_kernels.compiler import kernel

@kernel
def twice(values: Floats, i: int) -> float:
    return 2 * pick(values, i)
"""
SCRIPT = """
import sys
from concurrent.futures import ThreadPoolExecutor
import numpy
from karush_kernels.caller import twice
from karush_kernels.compiler import clock
with ThreadPoolExecutor(4) as pool:  # All make the first call at once.
    (value,) = set(pool.map(lambda _: twice(numpy.zeros(1), int(sys.argv[1])), range(4)))
print(value, clock.announce.cache_info().misses)
"""


@pytest.fixture
def site(tmp_path):
    package = tmp_path / "site" / "karush_kernels"
    source = Path(karush_kernels.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "callee.py").write_text(CALLEE.format(1))
    (package / "caller.py").write_text(CALLER)
    return package.parent


def launch(site, index=0, stderr=subprocess.PIPE, **settings):
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_CACHE_DIR")}
    environment |= {"XDG_CACHE_HOME": str(site.parent / "user"), **settings}
    command = [sys.executable, "-B", "-c", SCRIPT, str(index)]
    pipes = {"stdout": subprocess.PIPE, "stderr": stderr}
    return subprocess.run(command, cwd=site, env=environment, text=True, **pipes)


def run(site, **settings):
    """The kernel's value, and whether it had to be compiled."""
    done = launch(site, **settings)
    assert done.stderr == ""
    value, compiled = done.stdout.split()
    return float(value), compiled == "1"


def test_a_copy_keeps_the_cache_and_a_changed_callee_renews_its_caller(site):
    assert run(site) == (2.0, True)
    copy = shutil.copytree(site, site.parent / "copy", copy_function=shutil.copyfile)
    assert run(copy) == (2.0, False)
    callee = copy / "karush_kernels" / "callee.py"
    before = callee.stat()
    callee.write_text(CALLEE.format(4))
    os.utime(callee, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run(copy) == (8.0, True)
    assert len(list(copy.rglob("*.kernel"))) == 1


def test_a_package_that_cannot_be_written_caches_in_the_users_folder(site):
    (site / "karush_kernels" / "__pycache__").touch()  # Stops even root from making the folder.
    assert [run(site), run(site)] == [(2.0, True), (2.0, False)]
    assert len(list((site.parent / "user").rglob("*.kernel"))) == 1


def test_with_nowhere_to_write_it_still_runs(site):
    assert run(site, KARUSH_CACHE_DIR=str(site / "karush_kernels" / "caller.py")) == (2.0, True)


def test_a_damaged_file_is_compiled_again(site):
    run(site)
    (stored,) = site.rglob("*.kernel")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert [run(site), run(site)] == [(2.0, True), (2.0, False)]


def flip_a_bit(path):
    stored = bytearray(path.read_bytes())
    stored[-1] ^= 1
    path.write_bytes(stored)


def put_another_kernel(path):
    CacheEntry("other", "machine", "source").write(b"other code")
    next(path.parent.glob("other-*")).replace(path)


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "flipped": flip_a_bit,
    "another kernel": put_another_kernel,
    "folder": lambda path: (path.unlink(), (path / "inner").mkdir(parents=True)),
    "pipe": lambda path: (path.unlink(), os.mkfifo(path)),
    "link to itself": lambda path: (path.unlink(), path.symlink_to(path)),
    "link to a folder": lambda path: (path.unlink(), path.symlink_to(path.parent)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_any_damage_is_a_miss_that_the_next_write_heals(damage, tmp_path, monkeypatch):
    monkeypatch.setenv("KARUSH_CACHE_DIR", str(tmp_path))
    entry = CacheEntry("kernel", "machine", "source")
    entry.write(b"code")
    (path,) = tmp_path.iterdir()
    DAMAGE[damage](path)
    assert entry.read() is None
    entry.write(b"code")
    assert entry.read() == b"code" and list(tmp_path.iterdir()) == [path]


def test_several_processes_and_their_threads_may_fill_an_empty_cache_at_once(site):
    with ThreadPoolExecutor(3) as pool:
        assert [value for value, _ in pool.map(run, [site] * 3)] == [2.0] * 3
    assert run(site) == (2.0, False)
    assert len(list(site.rglob("*.kernel"))) == 1 and not list(site.rglob("*.draft"))


def test_bounds_checks_can_be_switched_on_beside_a_full_cache(site):
    run(site)
    assert "IndexError" in launch(site, index=1, NUMBA_BOUNDSCHECK="1").stderr


def test_a_terminal_is_told_of_compilation_in_one_line(site):
    reader, terminal = pty.openpty()
    launch(site, stderr=terminal)
    launch(site, stderr=terminal)
    os.write(terminal, b"end\n")
    with open(reader) as screen:
        lines = list(iter(screen.readline, "end\n"))
    os.close(terminal)
    assert len(lines) == 1 and "compiling" in lines[0]


def test_every_import_among_the_kernels_has_the_form_that_the_cache_follows():
    package = Path(karush_kernels.__file__).parent
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                assert not any(name.name.startswith("karush") for name in node.names), path
            elif isinstance(node, ast.ImportFrom) and (node.level or "karush" in node.module):
                assert node.level == node.col_offset == 0, path
                folder = package.parent.joinpath(*node.module.split("."))
                later = [name.name for name in node.names[1:]]
                modules = {name for name in later if (folder / f"{name}.py").exists()}
                assert modules <= IN_EVERY_KEY | NO_PART_OF_CODE, path


def test_kernels_compile_where_the_user_has_turned_numba_off(site):
    (site / "karush_kernels" / "callee.py").write_text(CALLEE.format("max(values[i], 3.0)"))
    assert run(site, NUMBA_DISABLE_JIT="1") == (6.0, True)


def test_processes_that_start_together_share_one_compilation(site):
    script = "import os, karush_kernels.compiler.loading as loading\nreal = loading.compile_entry\n"
    script += "loading.compile_entry = lambda *a: os.mkdir(f'{os.getpid()}.made') or real(*a)\n"
    (site / "karush_kernels" / "caller.py").write_text(script + CALLER)
    with ThreadPoolExecutor(3) as pool:
        assert [value for value, _ in pool.map(run, [site] * 3)] == [2.0] * 3
    assert len(list(site.glob("*.made"))) == 1


@pytest.mark.parametrize(
    "settings", [{}, {"KARUSH_PLAIN_NUMBA": "1"}, {"KARUSH_COMPILE_JOBS": "1"}]
)
def test_a_shared_kernel_is_stored_by_itself_and_found_again(site, settings):
    callee = CALLEE.format(1).replace("@kernel", "@kernel(shared=True)")
    (site / "karush_kernels" / "callee.py").write_text(callee)
    assert [run(site, **settings), run(site, **settings)] == [(2.0, True), (2.0, False)]
    (stored,) = site.rglob("*.pick-*.kernel")
    stored.unlink()
    assert run(site, **settings) == (2.0, True)


@pytest.mark.skipif(processor.LEVEL in (None, "x86-64") or loading.IS_PLAIN, reason="no levels")
def test_a_cache_serves_every_processor_of_its_level_and_above(site, monkeypatch):
    assert run(site, KARUSH_CPU_LEVEL="x86-64") == (2.0, True)
    assert run(site, NUMBA_CPU_NAME="k8", NUMBA_CPU_FEATURES="+sse2") == (2.0, False)
    monkeypatch.setenv("KARUSH_CACHE_DIR", str(site / "karush_kernels" / "__pycache__"))
    write_note(processor.NOTE, "x86-64")
    assert run(site) == (2.0, False)
    assert run(site, KARUSH_CPU_LEVEL="x86-64-v2") == (2.0, True)


def test_the_package_imports_from_a_zip_file(site):
    archive = shutil.make_archive(site.parent / "packed", "zip", site)
    shutil.rmtree(site / "karush_kernels")
    assert [run(site, PYTHONPATH=archive) for _ in range(2)] == [(2.0, True), (2.0, False)]
    assert list((site.parent / "user").rglob("*.twice-*.kernel"))


def test_a_results_times_leave_out_the_wait(monkeypatch):
    moments = iter([10.0, 70.0, 71.0])
    monkeypatch.setattr(clock, "_waits", clock._Waits())
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=moments.__next__))
    with clock.stopped():
        pass
    assert (clock.perf_counter(), clock.waited_since(9), clock.waited_since(11)) == (11, 60, 0)
