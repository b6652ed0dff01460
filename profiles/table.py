"""The base of every table in a user's TOML file."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator


class Table(BaseModel):
    """Frozen, and an unknown key is an error: a misspelt limit must not vanish."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_by_name=True,
        serialize_by_alias=True,
        defer_build=True,
    )

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_not_one(cls, value: Any, info: ValidationInfo) -> Any:
        wanted = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and wanted not in (bool, bool | None):
            raise ValueError("true or false makes no sense here")
        return value

    def given(self, *keys: str) -> list[str]:
        """Those of `keys` that were set."""
        return [k for k in keys if (value := getattr(self, k)) is not None and value is not False]
