"""One model by IPOPT and by the SQP baseline: `python scripts/compare_baseline.py [MODEL]`."""

import sys

import casccd as cc
from benchmark import side_by_side

if __name__ == "__main__":
    model = sys.argv[1] if len(sys.argv) > 1 else "suspension"
    try:
        side_by_side({model: cc.load_model(model)})
    except cc.CasccdError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
