-- In which order a search for a part measures the sets. `summary` is from slosh._part_summary.
--
-- Each stage orders the sets for a dearer one: buckets, then vectors, then raw points. If its last
-- hit came at place p of that order, the dearer stage goes on to place p * `lookahead`. So a poor
-- order costs time before it costs recall.

CREATE OR REPLACE FUNCTION slosh._lookahead(recall float8)
RETURNS float8 LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN recall < 1 THEN 1 - {LOOKAHEAD_PER_NINE} * log(1 - recall) ELSE 1 END
$$;

-- The root-mean-square distance of a part's points from their landmarks, in units of the
-- embedding's `spread`. The vectors show no detail that is smaller.
CREATE OR REPLACE FUNCTION slosh._quantization_error(summary record)
RETURNS float8 LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN (
        SELECT sqrt(sum(share * gap ^ 2)) FROM unnest(summary.shares, summary.gaps) AS t (share, gap));
END $$;

-- Whether the vectors say how near the sets come to a part. With "center" and "unit" they do not,
-- since a part has no centre or size of its own, and is compared with the sets as they were given.
CREATE OR REPLACE FUNCTION slosh._knows_parts(collection slosh.collections)
RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT collection.embedding ->> 'kind' = 'Coverage' AND collection.unit IS NOT NULL
        AND coalesce(collection.normalize, 'lonlat') = 'lonlat'
$$;

-- For those of these sets that match, an estimate of the squared distance, in those units.
-- A set that contains the part is no farther than the part from any landmark, and gets 0. The first
-- term is the excess at the part's own landmarks. The second is the mean excess at all of them,
-- which in few dimensions tells sets apart that pass the same landmarks.
CREATE OR REPLACE FUNCTION slosh._part_estimates(
    collection slosh.collections, summary record, candidates text[], filter jsonpath,
    OUT keys text[], OUT estimates float8[], OUT excesses float8[]
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    part vector := summary.embedding;
    codes integer[] := summary.codes;
    shares float8[] := summary.shares;
    own float8[] := ARRAY(SELECT vector_norm(subvector(part, unnest(codes) + 1, 1)) ^ 2);
    length integer := vector_dims(part);
    zero vector := part - part;
    total float8 := l1_distance(part, zero);
BEGIN
    SELECT array_agg(e.key), array_agg(e.excess + 10 * e.mean_excess ^ 2), array_agg(e.excess)
    INTO keys, estimates, excesses
    FROM (
        SELECT v.key, (
            SELECT sum(t.share * greatest(0, vector_l2_squared_distance(
                subvector(v.embedding, t.code + 1, 1), '[0]') - t.square))
            FROM unnest(codes, shares, own) AS t (code, share, square)
        ), (l1_distance(v.embedding, part) + l1_distance(v.embedding, zero) - total) / (2 * length)
        FROM slosh.vectors v
        WHERE v.collection_id = collection.id AND v.key = ANY (candidates)
          AND v.generation = collection.generation AND (filter IS NULL OR v.metadata @? filter)
        OFFSET 0
    ) AS e (key, excess, mean_excess);
END $$;

-- These sets with a lower bound on their distance, the lowest first. A point of the part is at
-- least as far from a set as its landmark is, less the gap between the two. That bound is convex in
-- the gap, so it also holds for a group's mean gap.
CREATE OR REPLACE FUNCTION slosh._part_bounds(
    collection slosh.collections, summary record, candidates text[],
    OUT keys text[], OUT bounds float8[]
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    codes integer[] := summary.codes;
    shares float8[] := summary.shares;
    gaps float8[] := summary.gaps;
    spread float8 := (slosh._array(collection.id, 'spread'))[1];
BEGIN
    SELECT array_agg(b.key), array_agg(b.square) INTO keys, bounds
    FROM (
        SELECT v.key, (
            SELECT sum(t.share * greatest(
                0, 0.9999 * vector_norm(subvector(v.embedding, t.code + 1, 1)) - t.gap) ^ 2)
            FROM unnest(codes, shares, gaps) AS t (code, share, gap))
        FROM slosh.vectors v
        WHERE v.collection_id = collection.id AND v.key = ANY (candidates)
          AND v.generation = collection.generation
    ) AS b (key, square);
    -- Citus would not keep the order of that subquery.
    SELECT array_agg(key ORDER BY square, key), array_agg(sqrt(square) * spread ORDER BY square)
    INTO keys, bounds FROM unnest(keys, bounds) AS t (key, square);
END $$;

-- The first of the `listed` keys, in the order of their estimates. NULL if the list is too short to
-- trust that it holds the best `hits`. An order that is `unreliable`, or too coarse to tell the hits
-- apart, is followed much further, or to the end of a list that is `complete`.
CREATE OR REPLACE FUNCTION slosh._ranked_from(
    collection slosh.collections, summary record, listed text[], filter jsonpath, allowed text[],
    hits integer, lookahead float8, unreliable boolean, complete boolean
) RETURNS text[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    fewest integer := ceil(2 * lookahead * hits);
    wanted float8 := 3 * lookahead * hits;
    thorough float8 := wanted * lookahead ^ 4.5; -- 11 times as far at a recall of 0.99
    error float8 := slosh._quantization_error(summary);
    done integer := 0;
    batch record;
    keys text[];
    estimates float8[];
    ranked text[];
    ranks bigint[];
    excesses float8[];
    last_excess float8;
BEGIN
    IF allowed IS NOT NULL THEN
        listed := ARRAY(
            SELECT key FROM unnest(listed) WITH ORDINALITY AS t (key, rank)
            WHERE key IN (SELECT unnest(allowed)) ORDER BY rank);
    END IF;
    IF complete THEN
        thorough := least(thorough, cardinality(listed));
    END IF;
    WHILE wanted > done LOOP
        IF (wanted <= cardinality(listed)) IS NOT TRUE THEN
            RETURN NULL;
        END IF;
        batch := slosh._part_estimates(
            collection, summary, listed[done + 1:ceil(1.2 * wanted)], filter);
        done := least(ceil(1.2 * wanted), cardinality(listed));
        keys := keys || batch.keys;
        estimates := estimates || batch.estimates;
        excesses := excesses || batch.excesses;
        SELECT array_agg(key), array_agg(rank), (array_agg(excess))[hits]
        INTO ranked, ranks, last_excess
        FROM (
            SELECT key, rank, excess
            FROM unnest(keys, estimates, excesses) AS e (key, estimate, excess)
            JOIN unnest(listed[:done]) WITH ORDINALITY AS l (key, rank) USING (key)
            ORDER BY estimate, rank
        ) t;
        wanted := CASE WHEN cardinality(ranked) >= fewest
            THEN lookahead * (SELECT max(rank) FROM unnest(ranks[:hits]) rank)
            ELSE done::float8 * fewest / coalesce(cardinality(ranked), 1) END;
        IF unreliable OR last_excess < 2 * error ^ 2 THEN
            wanted := greatest(wanted, thorough);
        END IF;
    END LOOP;
    RETURN ranked;
END $$;

-- The keys to measure for the best `hits`, in order. `whole` says that no other set matches.
-- An exact search gets `bounds` too. A client's cache may have `listed` the buckets' keys.
CREATE OR REPLACE FUNCTION slosh._part_ranking(
    collection slosh.collections, summary record, listed text[], filter jsonpath, allowed text[],
    hits integer, recall float8, OUT keys text[], OUT bounds float8[], OUT whole boolean
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    live integer := collection.index_id;
    lookahead float8 := slosh._lookahead(recall);
    approximate boolean := recall < 1 AND live IS NOT NULL AND summary.embedding IS NOT NULL;
    concentrated boolean;
    voted record;
    estimated record;
BEGIN
    whole := false;
    IF approximate AND coalesce(cardinality(allowed) > 1000, true) THEN
        keys := slosh._ranked_from(
            collection, summary, listed, filter, allowed, hits, lookahead, false, false);
        IF keys IS NULL THEN
            SELECT i.settings -> 'concentrated' INTO concentrated FROM slosh.indexes i
            WHERE i.id = live AND i.family = 'Postings';
        END IF;
        IF concentrated IS NOT NULL THEN
            voted := slosh._voted_keys(live, concentrated, summary, 400 * hits);
            keys := slosh._ranked_from(
                collection, summary, voted.keys, filter, allowed, hits, lookahead, voted.unreliable, true);
        END IF;
        IF keys IS NOT NULL THEN
            RETURN;
        END IF;
    END IF;

    whole := true;
    IF allowed IS NULL THEN
        keys := ARRAY(SELECT slosh._scanned_keys(collection, filter));
    ELSE
        keys := ARRAY(SELECT v.key FROM slosh.vectors v WHERE v.collection_id = collection.id AND v.key = ANY (allowed)
          AND v.generation = collection.generation AND (filter IS NULL OR v.metadata @? filter));
    END IF;
    IF approximate THEN
        estimated := slosh._part_estimates(collection, summary, keys, NULL);
        whole := cardinality(keys) <= 100 * hits;
        keys := ARRAY(
            SELECT key FROM unnest(estimated.keys, estimated.estimates) AS t (key, estimate)
            ORDER BY estimate, hashtext(key) LIMIT 100 * hits);
    ELSIF summary.embedding IS NULL THEN
        bounds := array_fill(0, ARRAY[cardinality(keys)]);
    ELSIF keys <> '{}' THEN
        SELECT coalesce(b.keys, '{}'), b.bounds INTO keys, bounds
        FROM slosh._part_bounds(collection, summary, keys) b;
    END IF;
END $$;
