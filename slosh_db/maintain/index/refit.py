"""Learn an encoder from the stored sets, and write their vectors as the next generation."""

import json
from collections.abc import Iterable
from dataclasses import replace

from slosh_db.base import batching
from slosh_db.base.points import PointSet
from slosh_db.base.progress import Progress
from slosh_db.catalog.definition import Definition, family
from slosh_db.catalog.encoder import NO_PRESET, Encoder
from slosh_db.embedding import Embedding
from slosh_db.maintain.write import batches
from slosh_db.storage import rows, wire
from slosh_db.storage.session import Row, Session

_SETS_AT_ONCE = 256


def with_recipe(
    live: Definition,
    preset: str | None = None,
    embedding: Embedding | str | None = None,
    normalize: str | None = None,
) -> Definition:
    """The definition with these options changed, and nothing learned. None keeps an option."""
    old = live.encoder
    if preset is None and embedding is None and normalize is None:
        return replace(live, encoder=old.unfitted())
    mode = old.normalize if normalize is None else None if normalize == NO_PRESET else normalize
    if preset is not None:
        # Degrees are a fact about the data. The other modes belong to the old recipe.
        mode = mode if normalize is not None or mode == "lonlat" else None
    elif embedding is None:
        preset = old.preset
        is_default = Encoder.define(old.dim, None, old.normalize).embedding == old.embedding
        embedding = None if preset or is_default else old.unfitted().embedding
    new = Encoder.define(old.dim, embedding, mode, preset)
    hashing = live.hashing if new.hashing == old.hashing else family(new.hashing or "KMeans")
    return replace(live, encoder=new, hashing=hashing)


class Refit:
    """Streams the raw sets through `control`, and writes vectors through `builder`."""

    def __init__(self, wanted: Definition, count: int, control: Session, builder: Session) -> None:
        self._count = count
        self._control = control
        self._builder = builder
        self._live_scope = wanted.scope
        self.definition = replace(wanted, generation=wanted.generation + 1)
        self._settings = json.dumps(wanted.encoder.embedding.settings)
        self._check_triggers_can_embed()

    def learn(self, progress: Progress) -> bool:
        """Returns False if there is no set to learn from."""
        progress("learning", 0, 1)
        encoder, scope = self.definition.encoder, self._live_scope
        keys = self._control.column("some_keys", size=encoder.embedding.sample_size, **scope)
        sample = batches.sample_to_learn_from(
            one
            for start in range(0, len(keys), _SETS_AT_ONCE)
            for one in self._sets(self._rows(keys[start : start + _SETS_AT_ONCE]))
        )
        if sample:
            self.definition = replace(self.definition, encoder=encoder.fixed_by(sample))
        progress("learning", 1, 1)
        return bool(sample)

    def embed_all(self, progress: Progress) -> None:
        """A thread embeds each batch while the server sends the next and takes in the last."""
        self._builder.run("delete_later_vectors", **self._live_scope)
        done, stored = 0, rows.all_sets(self._control, self.definition.collection_id)
        for columns in batching.overlapped(self._encoded, stored):
            self._write(columns)
            done += len(columns[0])
            progress("embedding", done, max(done, self._count))

    def catch_up(self, keys: list[str]) -> None:
        """Embed these sets again, which were written or removed meanwhile."""
        for start in range(0, len(keys), _SETS_AT_ONCE):
            some = keys[start : start + _SETS_AT_ONCE]
            self._builder.run("delete_vectors", keys=some, **self.definition.scope)
            if found := self._rows(some):
                self._write(self._encoded(found))

    def switch(self) -> None:
        self._check_triggers_can_embed()  # a table may have been attached meanwhile
        encoder = self.definition.encoder
        self._control.run(
            "switch_encoder",
            embedding=self._settings,
            normalize=encoder.normalize,
            preset=encoder.preset,
            unit=encoder.unit,
            fitted_on=self._count,
            **self.definition.scope,
        )
        rows.replace_arrays(self._control, self.definition.collection_id, encoder.arrays)

    def _check_triggers_can_embed(self) -> None:
        self._control.run("check_embeddable", embedding=self._settings, **self._live_scope)

    def _rows(self, keys: list[str]) -> list[Row]:
        # Not through `control`: a server that is stuck sending to a frozen client never times out.
        return self._builder.run("sets_by_key", keys=keys, **self._live_scope)

    def _sets(self, found: Iterable[Row]) -> list[PointSet]:
        check = self.definition.encoder.check
        return [check(*rows.point_set(row), batches.subject(row[0])) for row in found]

    def _encoded(self, found: list[Row]) -> list[list[wire.Field]]:
        encoder = self.definition.encoder
        vectors = encoder.vectors(self._sets(found), lambda i: batches.subject(found[i][0]))
        keys, metadata = [row[0] for row in found], [row[2] for row in found]
        return [wire.texts(keys), wire.jsonbs(metadata), wire.vectors(vectors)]

    def _write(self, columns: list[list[wire.Field]]) -> None:
        collection_id, generation = self.definition.collection_id, self.definition.generation
        rows.add_vectors(self._builder, collection_id, generation, columns, range(len(columns[0])))
