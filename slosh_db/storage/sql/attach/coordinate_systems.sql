-- All geometries of a collection are in one coordinate system, which slosh.collections.srid names.

-- Why these systems cannot be the collection's, or NULL. `home` is PostGIS's schema.
CREATE OR REPLACE FUNCTION slosh._system_problem(collection slosh.collections, home regnamespace, srids integer[])
RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    names text[];
    in_degrees boolean[];
BEGIN
    -- A system that PostGIS does not know, such as 0, is judged by its numbers alone.
    EXECUTE format(
        'SELECT array_agg(concat(''SRID '', srid, '' ('' || substring(srtext FROM ''"([^"]*)"'') || '')'') '
        'ORDER BY srid), '
        'array_agg(proj4text ~ ''proj=longlat'' AND srtext !~* ''UNIT.."?grad'' ORDER BY srid) '
        'FROM (SELECT DISTINCT unnest($1)) AS given (srid) LEFT JOIN %s.spatial_ref_sys USING (srid)', home)
    INTO names, in_degrees USING array_remove(srids, NULL);
    RETURN CASE
        WHEN collection.normalize = 'lonlat' AND false = ANY (in_degrees) THEN format(
            'collection %s has normalize="lonlat", and %s is not in degrees. Transform the geometries to '
            'SRID 4326, or leave out normalize', slosh._quoted(collection.name),
            names[array_position(in_degrees, false)])
        WHEN cardinality(names) > 1 THEN format(
            'collection %s cannot mix coordinate systems: %s', slosh._quoted(collection.name),
            array_to_string(names, ' and ')) END;
END $$;

-- The systems of a table's geometries. A column whose type fixes one need not be read.
CREATE OR REPLACE FUNCTION slosh._column_systems(source regclass, options jsonb)
RETURNS integer[] LANGUAGE plpgsql STABLE SET TimeZone = 'UTC' AS $$
DECLARE
    name text := options ->> 'points';
    type record := slosh._column_kind(source, name);
    srids integer[];
BEGIN
    IF type.kind IN ('geometry', 'geography') THEN
        EXECUTE format(
            'SELECT CASE WHEN fixed > 0 THEN ARRAY[fixed] ELSE ARRAY('
            '    SELECT DISTINCT %1$s.st_srid(t.%2$I) FROM %3$s t WHERE NOT %1$s.st_isempty(t.%2$I::%1$s.geometry)'
            ') END FROM %1$s.postgis_typmod_srid($1) fixed', type.home, name, slosh._own_rows(source))
        INTO srids USING (SELECT atttypmod FROM pg_attribute WHERE attrelid = source AND attname = name);
    END IF;
    RETURN srids;
END $$;

-- For slosh.attach, which has shut out the table's writers. The sets of another table would stay.
CREATE OR REPLACE FUNCTION slosh._adopt_system(
    collection slosh.collections, source regclass, options jsonb, same_table boolean
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    srids integer[] := slosh._column_systems(source, options);
    problem text;
BEGIN
    IF srids <> '{}' THEN
        IF same_table IS NOT TRUE AND NOT slosh._is_empty(collection.id) THEN
            srids := srids || collection.srid;
        END IF;
        problem := slosh._system_problem(collection, (slosh._column_kind(source, options ->> 'points')).home, srids);
        IF problem IS NOT NULL THEN
            PERFORM slosh._refuse('%s', problem);
        END IF;
        UPDATE slosh.collections c SET srid = srids[1] WHERE c.id = collection.id AND c.srid IS DISTINCT FROM srids[1];
    END IF;
END $$;

-- For a row that has been written.
CREATE OR REPLACE FUNCTION slosh._check_system(name text, type record, column_name text, written anyelement)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    collection slosh.collections := slosh._collection(name);
    srid integer;
    problem text;
BEGIN
    EXECUTE format('SELECT %s.st_srid(($1).%I)', type.home, column_name) INTO srid USING written;
    IF srid IS DISTINCT FROM collection.srid THEN
        problem := slosh._system_problem(collection, type.home, ARRAY[srid, slosh._claim_system(name, srid)]);
        IF problem IS NOT NULL THEN
            PERFORM slosh._refuse('%s', problem);
        END IF;
    END IF;
END $$;

-- The collection's system, which becomes `wanted` if it has none or no sets. A tenant could not
-- tell that, so this has the owner's rights.
CREATE OR REPLACE FUNCTION slosh._claim_system(name text, wanted integer)
RETURNS integer LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    collection slosh.collections;
    owner integer := (slosh._collection(name)).id;
BEGIN
    IF NOT (slosh._session_may('INSERT', 'slosh.sets') OR pg_trigger_depth() > 0) THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for table sets';
    END IF;
    collection := slosh._writable(name);
    IF collection.srid IS NULL OR NOT EXISTS (SELECT FROM slosh.sets s WHERE s.collection_id = owner) THEN
        -- Another first writer may have come before, whom this waits for.
        UPDATE slosh.collections c SET srid = wanted WHERE c.id = owner AND c.srid IS NOT DISTINCT FROM collection.srid;
    END IF;
    RETURN (slosh._collection(name)).srid;
END $$;
