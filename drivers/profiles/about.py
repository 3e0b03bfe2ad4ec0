"""What a profile says about itself, for people."""

from typing import Annotated

from pydantic import Field

from local_control.vocabulary import Settings

Text = Annotated[str, Field(min_length=1, max_length=2000)]


class About(Settings):
    brand: Text
    models: Annotated[tuple[Text, ...], Field(min_length=1, max_length=64)]
    enable: Annotated[str, Field(max_length=2000)] = ""  # what the installer must set on the device first
    sources: Annotated[tuple[Text, ...], Field(min_length=2, max_length=16)]
    tested_against: Text
    notes: Annotated[str, Field(max_length=2000)] = ""
