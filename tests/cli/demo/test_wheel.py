from pathlib import Path
from zipfile import ZipFile

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[3]


def test_the_wheel_holds_the_pages_and_the_migrations(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with ZipFile(wheel) as archive:
        packed = set(archive.namelist())
    for folder in ("cli/demo/static", "web/static", "mirror/migrations"):
        files = (path for path in (ROOT / "gateway" / folder).rglob("[!.]*") if path.is_file())
        wanted = {path.relative_to(ROOT).as_posix() for path in files if path.suffix != ".pyc"}
        assert wanted
        assert wanted <= packed
