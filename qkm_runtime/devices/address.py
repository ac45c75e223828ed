"""Describe where work runs at IBM, in a form that holds no credentials."""

from typing import Any, Self

LEAST_BUSY = "least-busy"
RANDOM_DATA_WARNING = (
    "{device} is a mock device, so these results are random data. They measure nothing, and IBM "
    "charges nothing for them."
)


class Address(str):
    """An IBM device's name, with the account, the instance and the calibration that go with it.

    It stands for a real backend in journals and pickles, since IBM's objects hold the account's
    token. It is a string, equal to the device's name, so it serves wherever that name does.

    Attributes:
        account: The name of a saved account, or None for the default one.
        instance: The CRN or the name of the instance that pays, or None if it is still to choose.
        calibration_id: The id of an alternative calibration, or None for the default one.
    """

    account: str | None
    instance: str | None
    calibration_id: str | None

    def __new__(
        cls,
        device: str,
        account: str | None = None,
        instance: str | None = None,
        calibration_id: str | None = None,
    ) -> Self:
        """Attach the other parts to the name of the `device`."""
        address = super().__new__(cls, device)
        address.account = account
        address.instance = instance
        address.calibration_id = calibration_id
        return address

    @classmethod
    def from_name(cls, name: str) -> "Address":
        """Return an address as it is, or that of a plain name, which leaves all else open."""
        return name if isinstance(name, Address) else cls(name)

    def to_dict(self) -> dict[str, Any]:
        """Return the arguments that make this address again, as JSON values."""
        return {"device": str(self), **vars(self)}

    def replaced(self, **changes: Any) -> "Address":
        """Return a copy in which some parts are changed."""
        return Address(**self.to_dict() | changes)

    def continuing(self, earlier: "Address | None") -> "Address":
        """Fill in the device and the payer from `earlier` work, if that was on the same device.

        What this address names itself stays. So does its calibration, which shapes the counts.
        """
        if earlier is None or self not in (earlier, LEAST_BUSY):
            return self
        if self.instance not in (None, earlier.instance):
            return self.replaced(device=str(earlier))
        account = self.account or earlier.account
        return self.replaced(device=str(earlier), account=account, instance=earlier.instance)

    def __reduce__(self) -> tuple[Any, ...]:
        return Address, tuple(self.to_dict().values())

    def __repr__(self) -> str:
        parts = [f"{name}={value!r}" for name, value in vars(self).items() if value is not None]
        return f"Address({', '.join([repr(str(self)), *parts])})"


def is_mock(device: str | None) -> bool:
    """Tell whether a name is that of one of IBM's mock devices, which return random data."""
    return device is not None and device.startswith("mock_")
