CREATE TABLE public.transactors_batches (
    number bigint NOT NULL,
    mark bigint NOT NULL,
    last_id bigint NOT NULL,
    notices text NOT NULL,
    "time" timestamp with time zone DEFAULT now() NOT NULL
)
WITH (toast_tuple_target='8160');
ALTER TABLE ONLY public.transactors_batches ALTER COLUMN notices SET STORAGE EXTERNAL;
CREATE UNLOGGED TABLE public.transactors_claims (
    id bigint NOT NULL,
    process bigint NOT NULL,
    until timestamp with time zone NOT NULL
);
CREATE TABLE public.transactors_dead_letters (
    id bigint NOT NULL,
    type text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    method text NOT NULL,
    arguments text NOT NULL,
    error text NOT NULL,
    "time" bigint NOT NULL
);
CREATE TABLE public.transactors_mail (
    type text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    id bigint NOT NULL,
    method text NOT NULL,
    arguments text NOT NULL
);
CREATE TABLE public.transactors_once (
    id text NOT NULL COLLATE pg_catalog."C",
    result text NOT NULL,
    expires bigint NOT NULL
);
CREATE TABLE public.transactors_outbox (
    id bigint NOT NULL,
    outbox text NOT NULL COLLATE pg_catalog."C",
    token text NOT NULL,
    item text NOT NULL,
    failures bigint NOT NULL,
    due bigint NOT NULL
);
CREATE TABLE public.transactors_states (
    type text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL,
    state text NOT NULL
)
WITH (fillfactor='80');
CREATE TABLE public.transactors_store (
    format bigint NOT NULL
);
CREATE TABLE public.transactors_timers (
    type text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    id bigint NOT NULL,
    due bigint NOT NULL,
    period bigint,
    method text NOT NULL,
    arguments text NOT NULL
);
INSERT INTO public.transactors_batches VALUES (0, 0, 0, '[]', '2026-12-24 15:33:22.115048+00');
INSERT INTO public.transactors_batches VALUES (1, 8934218099029498056, 4, '[["*"]]', '2026-12-24 15:33:22.221056+00');
INSERT INTO public.transactors_dead_letters VALUES (2, 'account', '0', 'withdraw', '{"amount":500}', 'lack of funds', 1798126401125539);
INSERT INTO public.transactors_mail VALUES ('account', '0', 3, 'pay', '{"to":"1","amount":10}');
INSERT INTO public.transactors_once VALUES ('request', '5', 33334126401131913);
INSERT INTO public.transactors_outbox VALUES (4, 'out', '9d316206fc65f7722ae3fb14-4', '9', 0, 1798126401135316);
INSERT INTO public.transactors_states VALUES ('account', '0', 1, '{"balance":5,"notes":[]}');
INSERT INTO public.transactors_states VALUES ('account', 'zoë', 1, '{"balance":0,"notes":[7]}');
INSERT INTO public.transactors_store VALUES (1);
INSERT INTO public.transactors_timers VALUES ('account', '0', 'overdue', 592908812646574184, 0, NULL, 'pay', '{"to":"1","amount":20}');
INSERT INTO public.transactors_timers VALUES ('account', '1', 'repeating', 592908812646574185, 33334126401134682, 31536000000000000, 'deposit', '{"amount":1}');
ALTER TABLE ONLY public.transactors_batches
    ADD CONSTRAINT transactors_batches_pkey PRIMARY KEY (number);
ALTER TABLE ONLY public.transactors_claims
    ADD CONSTRAINT transactors_claims_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.transactors_dead_letters
    ADD CONSTRAINT transactors_dead_letters_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.transactors_mail
    ADD CONSTRAINT transactors_mail_pkey PRIMARY KEY (type, key, id);
ALTER TABLE ONLY public.transactors_once
    ADD CONSTRAINT transactors_once_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.transactors_outbox
    ADD CONSTRAINT transactors_outbox_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.transactors_states
    ADD CONSTRAINT transactors_states_pkey PRIMARY KEY (type, key);
ALTER TABLE ONLY public.transactors_timers
    ADD CONSTRAINT transactors_timers_pkey PRIMARY KEY (type, key, due, id);
CREATE INDEX transactors_once_by_expiry ON public.transactors_once USING btree (expires);
CREATE INDEX transactors_outbox_by_due ON public.transactors_outbox USING btree (outbox, due, id);
CREATE INDEX transactors_timers_by_due ON public.transactors_timers USING btree (due, id);
CREATE INDEX transactors_timers_by_name ON public.transactors_timers USING btree (type, key, hashtext(name));
