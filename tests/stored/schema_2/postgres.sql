CREATE FUNCTION pcmu_added() RETURNS trigger
    LANGUAGE plpgsql
    AS $$ BEGIN UPDATE pcmu_queues SET waiting = waiting + (1) WHERE queue = NEW.queue; RETURN NULL; END $$;
CREATE FUNCTION pcmu_deleted() RETURNS trigger
    LANGUAGE plpgsql
    AS $$ BEGIN UPDATE pcmu_queues SET waiting = waiting + (-1) WHERE queue = OLD.queue; RETURN NULL; END $$;
CREATE FUNCTION pcmu_returned() RETURNS trigger
    LANGUAGE plpgsql
    AS $$ BEGIN UPDATE pcmu_queues SET waiting = waiting + (1) WHERE queue = NEW.queue; RETURN NULL; END $$;
CREATE FUNCTION pcmu_taken() RETURNS trigger
    LANGUAGE plpgsql
    AS $$ BEGIN UPDATE pcmu_queues SET waiting = waiting + (-1) WHERE queue = OLD.queue; RETURN NULL; END $$;
CREATE TABLE pcmu_jobs (
    number bigint NOT NULL,
    state text NOT NULL,
    queue integer NOT NULL,
    arrival bigint NOT NULL,
    started bigint,
    lease_ends bigint,
    ended bigint,
    lapses integer DEFAULT 0 NOT NULL,
    token text,
    reviewer text,
    label text,
    id text NOT NULL,
    id_kind text NOT NULL,
    group_name text,
    revision integer NOT NULL,
    score text NOT NULL,
    payload text
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='10000', vacuum_index_cleanup='true');
CREATE SEQUENCE pcmu_jobs_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE pcmu_jobs_number_seq OWNED BY pcmu_jobs.number;
CREATE TABLE pcmu_plans (
    revision integer NOT NULL,
    time_unit text NOT NULL,
    document text NOT NULL
);
CREATE TABLE pcmu_queues (
    queue integer NOT NULL,
    waiting bigint NOT NULL
);
CREATE TABLE pcmu_settings (
    schema_version integer NOT NULL,
    max_attempts integer NOT NULL
);
ALTER TABLE ONLY pcmu_jobs ALTER COLUMN number SET DEFAULT nextval('pcmu_jobs_number_seq'::regclass);
INSERT INTO pcmu_jobs VALUES (1, 'done', 2, 1772409300000000, 1772409600000000, 1772410200000000, 1772409720000000, 0, 'b5bf930a44c5a26b7abde980e738d201', 'ann', '1', 'done', 'text', NULL, 1, '0.9', NULL);
INSERT INTO pcmu_jobs VALUES (2, 'cancelled', 1, 1772409720000000, NULL, NULL, 1772409750000000, 0, NULL, NULL, NULL, 'cancelled', 'text', NULL, 1, '0.2', NULL);
INSERT INTO pcmu_jobs VALUES (7, 'waiting', 0, 1772409770000000, NULL, NULL, NULL, 0, NULL, NULL, NULL, '=new', 'text', NULL, 1, '0.05', NULL);
INSERT INTO pcmu_jobs VALUES (3, 'set aside', -65537, 1772409750000000, 1772409760000000, 1772409770000000, NULL, 2, '613e4be5b113cbc6c08b45ed65f465f0', 'bob', NULL, 'poison', 'text', NULL, 1, '0.8', NULL);
INSERT INTO pcmu_jobs VALUES (4, 'claimed', -65537, 1772409770000000, 1772409770000000, 1772410370000000, NULL, 0, 'dac67216e100913b58516471aed5ef0f', 'cat', NULL, 'claimed', 'text', NULL, 1, '0.7', NULL);
INSERT INTO pcmu_jobs VALUES (5, 'waiting', -3, 1772409170000000, NULL, NULL, NULL, 0, NULL, NULL, NULL, '7', 'integer', NULL, 1, '0.05', NULL);
INSERT INTO pcmu_jobs VALUES (6, 'waiting', -65537, 1772409710000000, NULL, NULL, NULL, 0, NULL, NULL, NULL, '00000000-0000-0000-0000-000000000001', 'uuid', NULL, 1, '0.95', '{"text": "é", "tags": [1, null]}');
INSERT INTO pcmu_plans VALUES (1, 'hour', '{"format_version": 3, "model": "generated", "policy": "lookahead", "parameters": [0.03333333333333333], "time_unit": "hour", "logits": false, "percent": false, "confidence": false, "by_class": false, "predicted": {}, "listed": [], "routes": [{"group": "", "queues": [0, 1, 2], "cuts": [0.12967728723455418, 0.515684131504465], "predictions": []}], "system": {"classes": [{"label": "1", "arrival_rate": 7.0, "service_rate": 10.0, "cost": [{"coefficient": 20.0, "power": 1.0, "deadline": 0.5}], "group": null, "service": {"kind": "exponential", "cv": null}, "target": {"within": 0.75, "share": 0.85}, "patience": 6.0, "abandonment_cost": 50.0}, {"label": "0", "arrival_rate": 55.0, "service_rate": 45.0, "cost": [{"coefficient": 1.0, "power": 1.0, "deadline": 2.0}], "group": null, "service": {"kind": "exponential", "cv": null}, "target": {"within": 4.0, "share": 0.8}}], "arrivals": {"kind": "exponential", "cv": null}, "arrival_shift": null, "service_shift": null, "time_unit": "hour", "sharing": "shared", "shifts": [{"days": null, "from": "06:00", "to": "22:00", "reviewers": 3}, {"days": "mon-fri", "from": "09:00", "to": "17:00", "reviewers": 1}, {"days": null, "from": "22:00", "to": "06:00", "reviewers": 1}], "arrival_profile": [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 2.0, 3.0, 5.0, 7.0, 8.0, 8.0, 7.0, 8.0, 8.0, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 2.0, 1.0, 1.0]}, "confusion": [[0.0019062605372597505, 0.14000674384624032, 0.8580869956165], [0.5246761567987427, 0.44656934747786137, 0.028754495723395893]], "nominal": [1, 1, 0], "rows": [], "one_of": 1}');
INSERT INTO pcmu_plans VALUES (2, 'hour', '{"format_version": 3, "model": "generated", "policy": "lookahead", "parameters": [0.056666666666666664, 1.0, 0.36787944117144233], "time_unit": "hour", "logits": false, "percent": false, "confidence": false, "by_class": false, "predicted": {}, "listed": [], "routes": [{"group": "", "queues": [0, 1, 2], "cuts": [0.12967728723455418, 0.515684131504465], "predictions": []}], "system": {"classes": [{"label": "1", "arrival_rate": 7.0, "service_rate": 10.0, "cost": [{"coefficient": 20.0, "power": 1.0, "deadline": 0.5}], "group": null, "service": {"kind": "exponential", "cv": null}, "target": {"within": 0.75, "share": 0.85}, "patience": 6.0, "abandonment_cost": 50.0}, {"label": "0", "arrival_rate": 55.0, "service_rate": 45.0, "cost": [{"coefficient": 1.0, "power": 1.0, "deadline": 2.0}], "group": null, "service": {"kind": "exponential", "cv": null}, "target": {"within": 4.0, "share": 0.8}}], "arrivals": {"kind": "exponential", "cv": null}, "arrival_shift": null, "service_shift": null, "time_unit": "hour", "sharing": "shared", "shifts": [{"days": null, "from": "10:00", "to": "16:00", "reviewers": 1}, {"days": null, "from": "09:00", "to": "18:00", "reviewers": 1}, {"days": null, "from": "08:00", "to": "20:00", "reviewers": 1}, {"days": null, "from": "06:00", "to": "23:00", "reviewers": 1}, {"days": null, "from": "00:00", "to": "03:00", "reviewers": 1}], "arrival_profile": [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 2.0, 3.0, 5.0, 7.0, 8.0, 8.0, 7.0, 8.0, 8.0, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 2.0, 1.0, 1.0]}, "confusion": [[0.0019062605372597505, 0.14000674384624032, 0.8580869956165], [0.5246761567987427, 0.44656934747786137, 0.028754495723395893]], "nominal": [1, 1, 0], "rows": [], "one_of": 1}');
INSERT INTO pcmu_plans VALUES (0, '', '3a32425c983b49e1ddb1b74885dfc7bc');
INSERT INTO pcmu_plans VALUES (-1, '', '');
INSERT INTO pcmu_queues VALUES (1, 0);
INSERT INTO pcmu_queues VALUES (-65537, 1);
INSERT INTO pcmu_queues VALUES (-3, 1);
INSERT INTO pcmu_queues VALUES (0, 1);
INSERT INTO pcmu_queues VALUES (2, 0);
INSERT INTO pcmu_settings VALUES (2, 2);
SELECT pg_catalog.setval('pcmu_jobs_number_seq', 7, true);
ALTER TABLE ONLY pcmu_jobs
    ADD CONSTRAINT pcmu_jobs_pkey PRIMARY KEY (number);
ALTER TABLE ONLY pcmu_plans
    ADD CONSTRAINT pcmu_plans_pkey PRIMARY KEY (revision);
ALTER TABLE ONLY pcmu_queues
    ADD CONSTRAINT pcmu_queues_pkey PRIMARY KEY (queue);
ALTER TABLE ONLY pcmu_settings
    ADD CONSTRAINT pcmu_settings_pkey PRIMARY KEY (schema_version);
CREATE UNIQUE INDEX pcmu_jobs_by_id ON pcmu_jobs USING btree (id, ((id_kind = 'integer'::text)));
CREATE INDEX pcmu_jobs_claimed ON pcmu_jobs USING btree (lease_ends) WHERE (state = 'claimed'::text);
CREATE INDEX pcmu_jobs_ended ON pcmu_jobs USING btree (ended) WHERE (ended IS NOT NULL);
CREATE INDEX pcmu_jobs_set_aside ON pcmu_jobs USING btree (number) WHERE (state = 'set aside'::text);
CREATE INDEX pcmu_jobs_waiting ON pcmu_jobs USING btree (queue, arrival, number) WHERE (state = 'waiting'::text);
CREATE TRIGGER pcmu_added AFTER INSERT ON pcmu_jobs FOR EACH ROW WHEN ((new.state = 'waiting'::text)) EXECUTE FUNCTION pcmu_added();
CREATE TRIGGER pcmu_deleted AFTER DELETE ON pcmu_jobs FOR EACH ROW WHEN ((old.state = 'waiting'::text)) EXECUTE FUNCTION pcmu_deleted();
CREATE TRIGGER pcmu_returned AFTER UPDATE OF state ON pcmu_jobs FOR EACH ROW WHEN (((new.state = 'waiting'::text) AND (old.state <> 'waiting'::text))) EXECUTE FUNCTION pcmu_returned();
CREATE TRIGGER pcmu_taken AFTER UPDATE OF state ON pcmu_jobs FOR EACH ROW WHEN (((old.state = 'waiting'::text) AND (new.state <> 'waiting'::text))) EXECUTE FUNCTION pcmu_taken();
