"""Writes the validation curve of an image run as NAME.csv and NAME.png.

python scripts/plot_curve.py FOLDER NAME
"""

import argparse
import csv
from pathlib import Path

from matplotlib.figure import Figure
from transformers import TrainerState

COLUMNS = ("epoch", "step", "eval_loss", "eval_accuracy")

Curve = list[dict[str, float]]


def write_table(curve: Curve, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        writer.writerows([round(point[column], 4) for column in COLUMNS] for point in curve)


def write_plot(curve: Curve, planned_epochs: int, path: Path) -> None:
    epochs = [point["epoch"] for point in curve]
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    accuracy, loss = figure.subplots(1, 2)
    accuracy.plot(epochs, [100 * point["eval_accuracy"] for point in curve], color="black")
    loss.plot(epochs, [point["eval_loss"] for point in curve], color="black")
    for axes, label in ((accuracy, "validation accuracy, %"), (loss, "validation loss")):
        axes.set(xlabel="epoch", ylabel=label, xlim=(0, planned_epochs))
        axes.grid(alpha=0.25)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="A checkpoint, or the folder of a finished run.")
    parser.add_argument("name", help="The path of the two files, without their endings.")
    args = parser.parse_args()
    if not (path := args.folder / "trainer_state.json").exists():
        parser.error(f"{path} is missing. Name a checkpoint, or the folder of a finished run.")
    state = TrainerState.load_from_json(path)
    if not (curve := [log for log in state.log_history if "eval_accuracy" in log]):
        parser.error(f"{path} has no validation accuracy. Train with --eval_strategy epoch.")
    write_table(curve, Path(f"{args.name}.csv"))
    write_plot(curve, state.num_train_epochs, Path(f"{args.name}.png"))


if __name__ == "__main__":
    main()
