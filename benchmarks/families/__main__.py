from ..report import launch
from . import main

if __name__ == "__main__":
    launch(main)
