import pytest

from qkm_runtime.utils.flag_names import use_flag_names


@pytest.mark.parametrize(
    ("message", "reworded"),
    [
        ("n_clusters=99 is too many", "-k 99 is too many"),
        ("with rehearse=True, not False.", "with --rehearse, where this call has no --rehearse."),
        ("with random_state=None, not 1.", "with no --seed, where this call has --seed 1."),
        ("with n_clusters=2, not 3.", "with -k 2, not 3."),
        ("Raise max_qpu_seconds.", "Raise --max-qpu-seconds."),
        ("Try variant='1:1' or probes=False", "Try --variant 1:1 or --no-probes"),
        (
            "No column 'max_iter' in runs/run_dir/a.csv",
            "No column 'max_iter' in runs/run_dir/a.csv",
        ),
    ],
)
def test_errors_name_flags(message, reworded):
    assert use_flag_names(message) == reworded
