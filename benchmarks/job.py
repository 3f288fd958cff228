"""One measurement in a process of its own. ``run.py`` starts it, and reads one line of JSON."""

import importlib
import json
import sys

if __name__ == "__main__":
    name, *arguments = json.loads(sys.argv[1])
    module, function = name.split(".")
    measured = getattr(importlib.import_module(f"jobs_{module}"), function)(*arguments)
    if measured is not None:
        print("\n" + json.dumps(measured))
