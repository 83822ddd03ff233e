# Written by `python -m tests.stubs`, from each function's @operation.
from .editing import edit as edit
from .reading import read as read
from .tables import measure as measure
from .tables import velocity as velocity
from .tracking import track as track
from .writing import export as export

__all__: list[str]
