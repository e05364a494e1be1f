"""What every package needs: errors, instants, array types, flags and safe text."""

__all__: list[str] = []
