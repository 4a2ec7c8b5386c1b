-- A search for a part: it measures sets in the order of their estimates, until no better hit is
-- likely. ranking.sql makes that order. All decisions are taken here, also for a Python client,
-- which only does the measuring itself.
--
-- One number says how hard a search tries, its `effort`. That is NULL for an exact search, whose
-- estimates are lower bounds.

-- The effort that reaches a recall: the usual one, or more if the build has measured that it takes more.
CREATE OR REPLACE FUNCTION slosh._effort(index slosh.indexes, recall float8)
RETURNS float8 LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF recall = 1 OR index.id IS NULL THEN
        RETURN NULL;
    END IF;
    RETURN greatest(0.2 - 1.7 * log(1 - recall), jsonb_path_query_first(
        index.settings, '$.efforts[*] ? (@.recall >= $recall).effort', jsonb_build_object('recall', recall))::float8);
END $$;

-- How many sets of the queue to measure, now that the first have these `distances`.
CREATE OR REPLACE FUNCTION slosh._sets_to_measure(
    index slosh.indexes, estimates float8[], distances float8[], k integer, effort float8
) RETURNS integer LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    hits integer := greatest(k, {FEWEST_PART_HITS});
    done integer := cardinality(distances);
    last float8;
    seen record;
BEGIN
    IF done >= k THEN
        last := (SELECT unnest(distances) ORDER BY 1 OFFSET k - 1 LIMIT 1);
    END IF;
    IF effort IS NULL THEN
        RETURN CASE WHEN estimates[cardinality(estimates)] = 0 THEN cardinality(estimates)
            WHEN last IS NULL THEN done + hits + 2
            ELSE least(width_bucket(last, estimates), 3 * done) END;
    ELSIF last IS NULL THEN
        RETURN done + CASE WHEN index.settings -> 'concentrated' = 'true' THEN 2 ELSE 4 END * hits + 1;
    ELSIF last = 0 THEN
        RETURN done;
    END IF;

    -- Copies of a set say no more about the estimates than one does, so they count once. A set that
    -- holds the very part is far nearer than its estimate, and must not pass for the usual error.
    SELECT count(*), avg(error) AS bias, stddev_pop(error) AS deviation,
           (array_agg(distance))[hits] AS last, (array_agg(place))[:hits] AS places
    INTO seen
    FROM (
        SELECT min(distance), min(distance - estimate) FILTER (WHERE distance > last / 2), min(place)
        FROM (SELECT unnest(distances), unnest(estimates[:done]), generate_series(1, done))
            AS t (distance, estimate, place)
        WHERE distance IS NOT NULL
        GROUP BY round(100 * hits * ln(distance + 1e-300)), round(100 * hits * ln(estimate + 1e-300))
        ORDER BY 1, 3
    ) AS unlike (distance, error, place);
    IF seen.count < 1.5 * hits THEN
        RETURN least(ceil(done * least(3, 2.0 * hits / seen.count)), 100 * hits::bigint);
    END IF;

    RETURN least(3 * done, greatest(
        -- A set could be a hit if its estimate were too high by `effort` standard deviations.
        done + width_bucket(seen.last - seen.bias + effort * seen.deviation, estimates[done + 1:]),
        -- Large errors are commoner than that, above all in few dimensions. So also go well beyond
        -- the place of the deepest hit.
        ceil((SELECT max(place) FROM unnest(seen.places) place) * effort
             * CASE WHEN index.settings -> 'concentrated' = 'false' THEN 0.8 ELSE 0.5 END)));
END $$;

-- One step of a search: the `batch` of sets to measure next, which is empty at the end. The `queue`
-- starts empty, and grows as needed until it is `whole`. Its first sets have these `distances`.
CREATE OR REPLACE FUNCTION slosh._next_sets(
    collection slosh.collections, index slosh.indexes, summary record, listed text[], filter jsonb,
    among text[], k integer, effort float8, distances float8[],
    INOUT queue text[], INOUT estimates float8[], INOUT whole boolean, OUT batch text[]
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    done integer := cardinality(distances);
    wanted integer := slosh._sets_to_measure(index, estimates, distances, k, effort);
    ranking record;
BEGIN
    IF NOT whole AND wanted >= cardinality(queue) THEN
        ranking := slosh._part_ranking(
            collection, index, summary, listed, filter, among,
            greatest(k, {FEWEST_PART_HITS}, ceil(sign(done) * wanted / (1.5 * slosh._lookahead(effort))))::integer,
            effort);
        SELECT queue[:done] || array_agg(key), estimates[:done] || array_agg(estimate), ranking.whole
        INTO queue, estimates, whole
        FROM unnest(ranking.keys, ranking.estimates) AS t (key, estimate)
        WHERE key NOT IN (SELECT unnest(queue[:done]));
        wanted := slosh._sets_to_measure(index, estimates, distances, k, effort);
    END IF;
    batch := queue[done + 1:wanted];
END $$;

-- A whole search. It returns all that it has measured, and need not measure what is `known` by key.
CREATE OR REPLACE FUNCTION slosh._measured_sets(
    collection slosh.collections, index slosh.indexes, mode text, part float8[], shares float8[],
    summary record, listed text[], filter jsonb, among text[], k integer, effort float8, known jsonb,
    OUT keys text[], OUT distances float8[]
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    step record;
BEGIN
    distances := '{}';
    step := slosh._next_sets(collection, index, summary, listed, filter, among, k, effort, '{}', '{}', '{}', false);
    WHILE step.batch <> '{}' LOOP
        distances := distances || CASE WHEN known ?& step.batch
            THEN ARRAY(SELECT (known ->> unnest(step.batch))::float8)
            ELSE slosh._part_distances(collection, mode, part, shares, step.batch) END;
        step := slosh._next_sets(
            collection, index, summary, listed, filter, among, k, effort, distances,
            step.queue, step.estimates, step.whole);
    END LOOP;
    keys := step.queue[:cardinality(distances)];
END $$;

-- The best `k` of the measured sets, with their metadata.
CREATE OR REPLACE FUNCTION slosh._part_hits(
    collection slosh.collections, keys text[], distances float8[], k integer
) RETURNS slosh._hit[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    owner integer := collection.id;
    metadata jsonb;
BEGIN
    SELECT array_agg(key), array_agg(distance) INTO keys, distances
    FROM (
        SELECT * FROM unnest(keys, distances) AS t (key, distance)
        WHERE distance IS NOT NULL ORDER BY distance, key COLLATE "C" LIMIT k
    ) best;
    metadata := slosh._stored_details(collection, coalesce(keys, '{}'), false);
    RETURN ARRAY(
        SELECT (key, distance, metadata -> key)::slosh._hit
        FROM unnest(keys, distances) AS t (key, distance) WHERE metadata ? key);
END $$;

-- By key, the metadata of those of these sets that the role may see, or when each was stored.
CREATE OR REPLACE FUNCTION slosh._stored_details(collection slosh.collections, keys text[], times boolean)
RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
    owner integer := collection.id;
    permitted text[] := slosh._permitted(collection, keys);
BEGIN
    RETURN (
        SELECT jsonb_object_agg(
            key, CASE WHEN times THEN to_jsonb(extract(epoch FROM stored_at)::text) ELSE metadata END)
        FROM slosh.sets s WHERE s.collection_id = owner AND s.key = ANY (permitted));
END $$;

-- A record in the shape of slosh._part_summary's.
CREATE OR REPLACE FUNCTION slosh._given_summary(
    INOUT embedding vector, INOUT codes integer[], INOUT shares float8[], INOUT gaps float8[]
) LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
END $$;

-- For a Python client, which has summarised the part. With `part` it is a whole search, and else one
-- step. The reply is a JSON object. It has the "hits" at the end, and before that the "batch", when
-- its sets were "stored", and any new `queue`. "now" is a snapshot at which the client's cache of
-- buckets is still whole. Or the reply is a string that says what is out of date, as in search/cache.sql.
CREATE OR REPLACE FUNCTION slosh._serve_part(
    collection_id integer, version bigint, epoch text, snapshot pg_snapshot, listed text[],
    embedding vector, codes integer[], group_shares float8[], gaps float8[],
    filter jsonb, among text[], recall float8, k integer, mode text, part float8[], shares float8[],
    distances float8[], queue text[], estimates float8[], whole boolean, caches_sets boolean
) RETURNS text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    now text := pg_current_snapshot();
    summary record := slosh._given_summary(embedding, codes, group_shares, gaps);
    collection slosh.collections := slosh._collection_by_id(collection_id);
    index slosh.indexes := slosh._part_index(collection, codes IS NOT NULL);
    effort float8 := slosh._effort(index, recall);
    step record;
BEGIN
    IF collection.version IS DISTINCT FROM version THEN
        RETURN '"changed"';
    ELSIF snapshot IS NOT NULL THEN
        IF epoch IS DISTINCT FROM slosh._epoch() THEN
            RETURN '"changed"';
        ELSIF now <> snapshot::text
              AND EXISTS (SELECT FROM slosh._written_since(collection.index_id, snapshot))
        THEN
            RETURN '"written"';
        END IF;
    END IF;

    IF part IS NOT NULL THEN
        SELECT * INTO queue, distances FROM slosh._measured_sets(
            collection, index, mode, part, shares, summary, listed, filter, among, k, effort, NULL);
    ELSE
        distances := array_replace(distances, 'NaN', NULL);
        step := slosh._next_sets(
            collection, index, summary, listed, filter, among, k, effort, distances, queue, estimates, whole);
        IF step.batch <> '{}' THEN
            RETURN json_build_object(
                'now', now, 'batch', step.batch,
                'stored', CASE WHEN caches_sets THEN slosh._stored_details(collection, step.batch, true) END,
                'queue', CASE WHEN (step.queue, step.whole) <> (queue, whole)
                    THEN json_build_array(step.queue::text, step.estimates::text, step.whole) END);
        END IF;
    END IF;
    RETURN json_build_object('now', now, 'hits', slosh._part_hits(collection, queue, distances, k));
END $$;
