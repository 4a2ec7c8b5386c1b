-- Building an index for parts, of the family Postings or Signatures, and measuring its recall.

-- `radii` has one row for posting lists, and two for signatures.
CREATE OR REPLACE FUNCTION slosh._write_part_rows(
    index_id integer, keys text[], embeddings vector[], radii vector[], writer bigint
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF cardinality(radii) = 1 THEN
        PERFORM slosh._write_postings(index_id, keys, embeddings, radii[1], writer);
    ELSE
        PERFORM slosh._write_signatures(index_id, keys, embeddings, radii, writer);
    END IF;
END $$;

-- Adds these sets to an index, or with NULL all of them. Returns how many there were.
CREATE OR REPLACE FUNCTION slosh._post_sets(
    collection slosh.collections, index_id integer, wanted text[], radii vector[]
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    owner integer := collection.id;
    live integer := collection.generation;
    batch text[];
    keys text[];
    embeddings vector[];
    done bigint := 0;
BEGIN
    IF wanted IS NULL THEN
        wanted := ARRAY(SELECT s.key FROM slosh.sets s WHERE s.collection_id = owner);
    END IF;
    FOR batch IN
        SELECT array_agg(key) FROM unnest(wanted) WITH ORDINALITY AS t (key, i)
        GROUP BY i * vector_dims(radii[1]) / 16000000
    LOOP
        SELECT array_agg(v.key), array_agg(v.embedding) INTO keys, embeddings FROM slosh.vectors v
        WHERE v.collection_id = owner AND v.key = ANY (batch) AND v.generation = live;
        PERFORM slosh._write_part_rows(index_id, keys, embeddings, radii, NULL);
        done := done + coalesce(cardinality(keys), 0);
    END LOOP;
    RETURN done;
END $$;

-- Builds an index of the collection's vectors, and returns its id. No vectors get no index.
CREATE OR REPLACE FUNCTION slosh._build_part_index(
    collection slosh.collections, OUT built integer, OUT radii vector[]
) LANGUAGE plpgsql AS $$
DECLARE
    owner integer := collection.id;
    total bigint := (slosh._counts(collection.id)).size;
    sample vector[] := slosh._sampled_vectors(
        collection, greatest(total, 1), least(ceil(16 * sqrt(total))::bigint, 15000), 1);
    trained record;
    family text := collection.hashing ->> 'kind';
    described jsonb;
BEGIN
    IF sample IS NULL THEN
        RETURN;
    END IF;
    built := nextval(pg_get_serial_sequence('slosh.indexes', 'id'));
    IF family = 'Postings' THEN
        trained := slosh._train_postings(sample[:{VECTOR_LENGTH}]);
        radii := ARRAY[trained.radii];
        described := jsonb_build_object('buckets', vector_dims(radii[1]), 'concentrated', trained.concentrated);
    ELSE
        radii := slosh._train_signatures(sample[:{VECTOR_LENGTH}]);
        described := jsonb_build_object('bits', (2 * vector_dims(radii[1]) + 7) / 8 * 8);
    END IF;
    total := slosh._post_sets(collection, built, NULL, radii);

    INSERT INTO slosh.index_vectors (index_id, matrix, position, numbers)
    SELECT built, 'radii', generate_series(0, cardinality(radii) - 1), unnest(radii);
    IF family = 'Postings' THEN
        INSERT INTO slosh.index_vectors (index_id, matrix, position, numbers)
        VALUES (built, 'shares', 0, trained.shares), (built, 'outside_means', 0, trained.outside_means);
    END IF;
    INSERT INTO slosh.indexes (id, collection_id, family, settings, calibration, size)
    VALUES (built, owner, family, described, slosh._unmeasured(), total);
    collection.index_id := built;
    PERFORM slosh._calibrate_parts(collection);
END $$;

-- Measures which effort each recall takes, and stores that with the index. The queries are runs of
-- points from stored sets, and the true hits are those of a far more thorough search.
CREATE OR REPLACE FUNCTION slosh._calibrate_parts(collection slosh.collections)
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    mode text := collection.normalize;
    index slosh.indexes := slosh._part_index(collection, true);
    efforts float8[] := '{2, 2.5, 3, 3.5, 3.75, 4, 4.5, 5, 6}';
    misses integer[] := array_fill(0, ARRAY[cardinality(efforts)]);
    neighbors integer := 0;
    work float8 := 0;
    sampled text;
    part float8[];
    numbers integer;
    size integer;
    level integer;
    shares float8[];
    summary record;
    measured record;
    known jsonb;
    truth float8[];
    missed integer;
BEGIN
    IF index.family NOT IN ('Postings', 'Signatures') OR index.id IS NULL OR mode IN ('center', 'unit')
       OR collection.embedding ->> 'kind' <> 'Coverage'
    THEN
        RETURN;
    END IF;
    FOR sampled IN
        SELECT key FROM slosh._matching_keys(collection, NULL, NULL) key
        ORDER BY hashtextextended(key, 3) LIMIT least(index.size / 20, 64)
    LOOP
        part := (SELECT points FROM slosh._prepared_sets(collection, ARRAY[sampled]));
        CONTINUE WHEN part IS NULL;
        numbers := cardinality(part);
        size := least(32, (array_length(part, 1) + 1) / 2);
        part := (part[1 + abs(hashtext(sampled) % (array_length(part, 1) - size + 1)):])[:size];
        shares := slosh._shares(NULL, size);
        summary := slosh._part_summary(collection.id, index, part, shares);
        known := NULL;
        -- The last effort comes first. A set that holds the run itself is no test, and is left out.
        FOREACH level IN ARRAY cardinality(efforts) || ARRAY(SELECT generate_series(1, cardinality(efforts) - 1)) LOOP
            measured := slosh._measured_sets(
                collection, index, mode, part, shares, summary, NULL, NULL, NULL, 11, efforts[level], known);
            IF known IS NULL THEN
                SELECT jsonb_object_agg(key, distance), (array_agg(distance ORDER BY distance))[2:11]
                INTO known, truth FROM unnest(measured.keys, measured.distances) AS t (key, distance);
                neighbors := neighbors + cardinality(truth);
                work := work + cardinality(measured.keys)::float8 * numbers;
                CONTINUE;
            END IF;
            missed := cardinality(truth) + 1 - least(cardinality(truth) + 1, (
                SELECT count(*) FROM unnest(measured.distances) d WHERE d <= truth[cardinality(truth)]));
            EXIT WHEN missed = 0 OR truth = '{}';
            misses[level] := misses[level] + missed;
        END LOOP;
        EXIT WHEN work > 1e8; -- large sets get fewer queries
    END LOOP;

    known := (
        SELECT jsonb_agg(jsonb_build_object('effort', effort, 'recall', round(1 - lost::numeric / neighbors, 4)))
        FROM unnest(efforts, misses) AS t (effort, lost) WHERE neighbors > 0);
    UPDATE slosh.indexes i SET settings = index.settings || jsonb_build_object('efforts', coalesce(known, '[]'))
    WHERE i.id = index.id;
END $$;
