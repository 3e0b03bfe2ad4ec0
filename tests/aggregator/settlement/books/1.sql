-- Books of format 1. Never change them: later formats get files of their own.
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE orders (id TEXT PRIMARY KEY, until REAL, body TEXT, answer TEXT, commands TEXT);
INSERT INTO "orders" VALUES('a',1770723900.0,'{"id":"a","start":"2026-02-10T11:15:00Z","end":"2026-02-10T11:45:00Z","group":null,"type":"activate","up_w":500.0,"down_w":null,"power_w":null}','{"id": "a", "status": "accepted", "homes": 2, "remark": null}','{"a": {"type": "activate", "id": "order:a", "offer": "o1", "start": "2026-02-10T11:15:00Z", "end": "2026-02-10T11:45:00Z", "up": 0.125}, "b": {"type": "activate", "id": "order:a", "offer": "o1", "start": "2026-02-10T11:15:00Z", "end": "2026-02-10T11:45:00Z", "up": 0.125}}');
CREATE TABLE reports (
    home TEXT, slot INTEGER, body TEXT, run INTEGER, pay_eur REAL, PRIMARY KEY (home, slot)
);
INSERT INTO "reports" VALUES('a',1967467,'{"start":"2026-02-10T10:45:00Z","requested_wh":{"up":100.0,"down":0.0},"delivered_wh":{"up":100.0,"down":0.0},"not_delivered_wh":{"up":0.0,"down":0.0},"additional_wh":{"up":0.0,"down":0.0},"response_s":1.0,"eta":0.2,"epsilon":0.0,"overridden":false}',NULL,NULL);
CREATE TABLE runs (id INTEGER PRIMARY KEY, made TEXT, rates TEXT);
CREATE TABLE slots (kind TEXT, slot INTEGER, value TEXT, PRIMARY KEY (kind, slot));
INSERT INTO "slots" VALUES('afrr',1967469,'[1600.0, 0.07, 1600.0, 0.07]');
INSERT INTO "slots" VALUES('afrr',1967470,'[1600.0, 0.07, 1600.0, 0.07]');
INSERT INTO "slots" VALUES('afrr',1967471,'[1600.0, 0.07, 1600.0, 0.07]');
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT);
INSERT INTO "state" VALUES('homes','{"a": [100.0, 100.0, 0.0], "b": [0.0, 0.0, 0.0]}');
INSERT INTO "state" VALUES('tracker','{"slot": 1967469, "homes": {"a": ["o1", 500.0, -1500.0, 2500.0, 2000.0, 2000.0, 1000.0, -4000.0, 4000.0, 0.05000000074505806, 0.05000000074505806], "b": ["o1", 500.0, -1500.0, 2500.0, 2000.0, 2000.0, 1000.0, -4000.0, 4000.0, 0.05000000074505806, 0.05000000074505806]}}');
INSERT INTO "state" VALUES('setpoint','[-200.0, 1770722136.0]');
CREATE INDEX live_orders ON orders (until);
CREATE INDEX reports_by_run ON reports (run, home, slot);
COMMIT;
