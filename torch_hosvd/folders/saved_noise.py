"""The file that ``estimate --save`` writes and ``denoise --noise-model`` reads.

It is a ``NoiseModel`` of the pictures. That of a YUV video has one more key, ``planes``, with the
``format`` of the video, and a model each of its ``luma`` and its ``chroma``.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from torch_hosvd.noise import NoiseModel


@dataclass(frozen=True)
class SavedNoise:
    """A model of grey or RGB pictures, and perhaps models of the planes of one ``yuv_format``."""

    pictures: NoiseModel
    yuv_format: str | None = None
    planes: dict[str, NoiseModel] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a file, or raise a ``ValueError`` that names it."""
        try:
            pictures = NoiseModel.from_json(text := path.read_bytes())
            if (planes := dict(json.loads(text)).get("planes")) is None:
                return cls(pictures)
            models = {n: NoiseModel.from_json(json.dumps(planes[n])) for n in ("luma", "chroma")}
            return cls(pictures, planes["format"], models)
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path}: This noise model is damaged. Measure it again.") from error
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error

    def to_json(self) -> str:
        """The text of the file."""
        fields = json.loads(self.pictures.to_json())
        if self.planes:
            models = {name: json.loads(model.to_json()) for name, model in self.planes.items()}
            fields["planes"] = {"format": self.yuv_format, **models}
        return json.dumps(fields)
