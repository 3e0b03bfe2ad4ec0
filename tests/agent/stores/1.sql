-- A store of format 1, from the virtual home. Never change it: later formats get files of their own.
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE "commands" (
   "key" TEXT PRIMARY KEY,
   "value" TEXT
);
INSERT INTO "commands" VALUES('done','{"refusal":null,"service":true,"order":null}');
INSERT INTO "commands" VALUES('activation','{"refusal":null,"service":true,"order":{"id":"activation","serial":1,"start":1770699600.0,"end":1770700500.0,"bands":[[-1,-2642,5066],[0,-2607,5086],[0,-2583,5081],[0,-2516,7019],[0,-2429,6995]],"type":"activate","share":0.2}}');
INSERT INTO "commands" VALUES('droop','{"refusal":null,"service":true,"order":{"id":"droop","serial":2,"start":1770700500.0,"end":1770701400.0,"bands":[[0,-2607,5086],[0,-2583,5081],[0,-2516,7019],[0,-2429,6995],[0,-2509,6949]],"type":"droop","capacity_w":100.0,"deadband_hz":0.01,"full_hz":0.2,"nominal_hz":50.0}}');
INSERT INTO "commands" VALUES('cap','{"refusal":null,"service":true,"order":{"id":"cap","serial":3,"start":1770699600.0,"end":1770700500.0,"bands":[[-1,-2642,5066],[0,-2507,4986],[0,-2583,5081],[0,-2516,7019],[0,-2429,6995]],"type":"cap","max_import_w":5000.0,"max_export_w":null}}');
CREATE TABLE "history" (
   "key" INTEGER PRIMARY KEY,
   "value" TEXT
);
INSERT INTO "history" VALUES(1967436,'{"heat_pump.outside_k":0.0,"heat_pump.short_k":-0.253,"solar.available_w":0.0,"outdoor_c":3.486,"irradiance_w_m2":0.0,"steering":1.0,"grid_w":181.857,"present":1.0,"heat_pump.power_w":0.0,"hot_water.power_w":0.0,"solar.power_w":0.0,"battery.power_w":15.714,"load_w":166.143,"rest_w":166.143,"living_room.temperature_c":21.2,"living_room.humidity_pct":50.0,"living_room.illuminance_lx":0.0,"living_room.co2_ppm":468.0,"outside.temperature_c":3.5,"heat_pump.setpoint_c":19.5,"hot_water.temperature_c":67.9,"battery.soc":0.5,"grid.frequency_hz":50.005}');
INSERT INTO "history" VALUES(1967437,'{"heat_pump.outside_k":0.0,"heat_pump.short_k":-0.071,"solar.available_w":0.0,"outdoor_c":3.593,"irradiance_w_m2":0.0,"steering":1.0,"grid_w":186.667,"present":1.0,"heat_pump.power_w":0.0,"hot_water.power_w":0.0,"solar.power_w":0.0,"battery.power_w":0.133,"load_w":186.533,"rest_w":186.533,"living_room.temperature_c":20.9,"living_room.humidity_pct":50.0,"living_room.illuminance_lx":0.0,"living_room.co2_ppm":471.0,"outside.temperature_c":3.7,"heat_pump.setpoint_c":19.5,"hot_water.temperature_c":67.8,"battery.soc":0.5,"grid.frequency_hz":49.991}');
INSERT INTO "history" VALUES(1967438,'{"heat_pump.outside_k":0.0,"heat_pump.short_k":0.181,"solar.available_w":0.0,"outdoor_c":3.7,"irradiance_w_m2":0.0,"steering":1.0,"grid_w":-709.133,"present":1.0,"heat_pump.power_w":0.0,"hot_water.power_w":0.0,"solar.power_w":0.0,"battery.power_w":-899.733,"load_w":190.6,"rest_w":190.6,"living_room.temperature_c":20.7,"living_room.humidity_pct":51.0,"living_room.illuminance_lx":0.0,"living_room.co2_ppm":478.0,"outside.temperature_c":3.8,"heat_pump.setpoint_c":19.5,"hot_water.temperature_c":67.7,"battery.soc":0.471,"grid.frequency_hz":50.004}');
INSERT INTO "history" VALUES(1967439,'{"heat_pump.outside_k":0.0,"heat_pump.short_k":0.357,"solar.available_w":0.0,"outdoor_c":3.827,"irradiance_w_m2":0.0,"steering":1.0,"grid_w":1958.933,"present":1.0,"heat_pump.power_w":1800.0,"hot_water.power_w":0.0,"solar.power_w":0.0,"battery.power_w":-11.667,"load_w":170.6,"rest_w":170.6,"living_room.temperature_c":20.7,"living_room.humidity_pct":51.0,"living_room.illuminance_lx":0.0,"living_room.co2_ppm":489.0,"outside.temperature_c":3.9,"heat_pump.setpoint_c":22.5,"hot_water.temperature_c":67.5,"battery.soc":0.47,"grid.frequency_hz":49.972}');
CREATE TABLE "models" (
   "key" TEXT PRIMARY KEY,
   "value" TEXT
);
INSERT INTO "models" VALUES('hvac:heat_pump','{"parameters":{"air_to_mass_per_h":0.9599526677598025,"air_to_outside_per_h":0.043344425023965065,"mass_to_air_per_h":0.08328254092362819,"mass_to_outside_per_h":0.004769078892567354,"air_to_neighbour_per_h":0.05000000000000001,"sun_on_air_k_h":0.5872713974402565,"sun_on_mass_k_h":0.06192473396116859,"heat_k_h":3.169998086631323,"emitter_per_h":3.279294248947566,"gains_k_h":0.15857337787470543,"gains_morning_k_h":0.011775055182377085,"gains_midnight_k_h":-0.03576682872386137,"cop_per_k":0.020929595068778204},"errors_k":[0.0642478717256707,0.0728185761034246,0.07139095547266135],"earned":1.0}');
INSERT INTO "models" VALUES('water_heater:hot_water','{"k_per_kwh":4.294375636814491,"loss_per_slot":0.0018718545495423793,"around":18.0,"noise_k":0.15}');
CREATE TABLE "offers" (
   "key" TEXT PRIMARY KEY,
   "value" TEXT
);
INSERT INTO "offers" VALUES('o1770696000-5','{"slot":1967440,"columns":[[0,667,687,3804,-1,0,324,2086,0,0,0,0,0,0,0,0,0,0,0,0,0,688,1154,1121,1079,1039,1009,509,3211,3180,3318,5080,5073,5068,3231,5103,1423,3226,1497,3335,334,0,1276,1360,0,0,0,0,0,0,0,0,0,0,107,115,0,119,0,89,57,0,0,0,0,0,0,0,76,222,210,202,194,188,184,184,184,1956,1956,1956,1955,4059,4207,4207,183,183,184,184,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,509,0,268,262,253,1354,2657,2681,2710,4515,4561,2851,0,571,0,739,0,0,0,0,0,0,0,0,-57,0,0,0,-1810,-1714,-1666,-1658,-1649,-1653,-1658,-1684,0,0,0,0],[-2801,-2789,-2766,-2732,-2642,-2507,-2599,-2652,-2429,-2509,-2609,-2700,-2870,-2993,-2551,-714,-1137,-1597,-2080,-2609,-3145,-1868,-1364,-1318,-1395,-1428,-1428,-1261,-2892,-3842,-3865,-3876,-3883,-3888,-3878,-3853,-3822,-3796,-3746,-3687,-3577,-3516,-3495,-3413,-3274,-3183,-3074,-2964,-2853,-2733,-2625,-2524,-2404,-2305,-2316,-2324,-2293,-2289,-2219,-2279,-2313,-2300,-2402,-2126,-1772,-1463,-1192,-944,-724,-617,-657,-685,-699,-711,-717,-720,-720,-728,-728,-728,-729,-730,-2627,-2815,-2816,-2817,-2815,-2815,-2815,-2814,-2815,-2815,-2815,-2812,-2809,-2804,-2797,-2774,-2688,-2599,-2567,-2551,-2534,-2470,-2417,-2537,-2486,-2534,-2789,-3176,-3332,-3469,-3138,-1926,-3077,-3830,-3446,-2582,-940,-881,-1182,-2758,-4083,-4040,-4036,-4260,-4471,-4452,-4425,-4441,-4395,-4308,-3876,-3920,-3753,-3817,-3667,-3647,-3598,-3527,-3421,-3328,-3214,-3091,-2956,-2819,-2692,-2572,-2174,-2066,-2078,-2085,-2058,-2041,-2022,-2062,-2076,-1486,-1013,-575],[3789,4983,5006,5001,5066,4986,5076,6986,6995,6949,6884,6803,6706,6606,6515,6442,6375,6314,6260,6211,6165,6124,6081,6043,6004,5965,5931,5910,5680,5638,5565,5080,5073,5068,3231,5103,3662,3226,4111,3606,2356,3643,2959,3240,1602,3458,5211,5433,6067,6279,6484,6183,6870,7047,7192,7298,5532,7302,7297,7271,7240,5386,7144,7100,7056,7019,6988,6963,6943,6927,6915,6907,6899,6893,6890,6889,6890,6889,6889,6889,6888,6887,6889,6890,6889,6888,6890,6890,6890,6891,6890,6890,6890,6893,6896,6901,6908,6921,6941,6973,7000,7023,7012,6967,6916,6849,6746,6607,6454,6297,6155,6026,5902,5781,5672,5569,5456,5321,5211,5128,4939,4948,4846,4829,4811,4362,2657,3789,3831,4515,4561,3922,5225,5219,5446,5448,5697,5803,5832,6020,6134,6250,6372,6495,6627,6769,6905,7019,7146,7242,7290,7298,7306,7302,7298,7272,7240,7192,7144,7100],[2264,1346,1344,988,0,2046,2400,2400,2159,2195,832,897,974,1053,729,714,1137,1469,1795,2004,1131,729,729,729,729,729,729,1364,600,600,600,0,0,0,0,0,600,0,600,271,1454,1069,1069,1069,808,1171,2056,1014,2346,835,753,2097,604,1962,600,600,1919,600,1926,600,600,1998,2044,1821,1541,1291,1064,858,729,729,729,729,729,729,729,729,729,729,729,729,729,716,600,600,2400,2400,2400,2400,2252,2251,2252,2252,2252,2249,2247,2243,2237,2227,2211,2186,2164,2146,2149,2174,2201,2253,2192,2236,2237,2116,2001,1494,1289,1684,1600,1853,1631,1219,729,881,1691,1218,2400,2400,2400,1510,0,600,600,0,0,600,1384,2400,1498,2400,1639,1671,1788,1873,1961,2050,2147,2247,2400,2332,2230,2139,364,352,412,427,409,388,364,378,1801,1400,1013,575],[2264,1346,1344,988,1825,2146,2400,2400,2159,2195,832,897,974,1053,729,714,1137,1469,1795,2004,1131,729,729,729,729,729,729,1364,600,600,600,0,0,0,0,0,600,0,600,271,1454,1069,1069,1069,808,1171,2056,1014,2346,835,753,2097,604,1962,600,600,1919,600,1926,600,600,1998,2044,1821,1541,1291,1064,858,729,729,729,729,729,729,729,729,729,729,729,729,729,716,600,600,2400,2400,2400,2400,2252,2251,2252,2252,2252,2249,2247,2243,2237,2227,2211,2186,2164,2146,2149,2174,2201,2253,2192,2236,2237,2116,2001,1494,1289,1684,1600,1853,1631,1219,729,881,1691,1218,2400,2400,2400,1510,0,600,600,0,0,600,1384,2400,1498,2400,1639,1671,1788,1873,1961,2050,2147,2247,2400,2332,2230,2139,364,352,412,427,409,388,364,378,1801,1400,1013,575]]}');
CREATE TABLE "reports" (
   "key" TEXT PRIMARY KEY,
   "value" TEXT
);
INSERT INTO "reports" VALUES('2026-02-10T03:30:00+00:00','{"start":"2026-02-10T03:30:00Z","commands":["done"],"requested_wh":{"up":225.0,"down":0.0},"delivered_wh":{"up":225.0,"down":0.0},"not_delivered_wh":{"up":0.0,"down":0.0},"additional_wh":{"up":0.03,"down":0.0},"response_s":60.0,"eta":0.0652,"epsilon":0.0,"overridden":false}');
CREATE TABLE "settled" (
   "key" INTEGER PRIMARY KEY,
   "value" TEXT
);
INSERT INTO "settled" VALUES(1967438,'{"start":"2026-02-10T03:30:00Z","commands":["done"],"requested_wh":{"up":225.0,"down":0.0},"delivered_wh":{"up":225.0,"down":0.0},"not_delivered_wh":{"up":0.0,"down":0.0},"additional_wh":{"up":0.03,"down":0.0},"response_s":60.0,"eta":0.0652,"epsilon":0.0,"overridden":false}');
CREATE TABLE "slots" (
   "key" INTEGER PRIMARY KEY,
   "value" TEXT
);
INSERT INTO "slots" VALUES(1967436,'{"buy_eur_kwh":0.1987,"sell_eur_kwh":0.0651,"co2_g_kwh":300.0,"baseline_w":181.0,"baseline":[[186,186,186],[1206,1193,1213],[0,-143,101],[0,-27,24]],"rest":[[186,150,203],[205,164,229],[9,-159,128],[185,158,210]]}');
INSERT INTO "slots" VALUES(1967437,'{"buy_eur_kwh":0.1987,"sell_eur_kwh":0.0651,"co2_g_kwh":300.0,"baseline_w":186.0,"baseline":[[191,191,191],[217,202,229],[0,-120,114],[0,-30,22]],"rest":[[191,151,208],[217,170,255],[-90,-232,45],[188,158,210]]}');
INSERT INTO "slots" VALUES(1967438,'{"buy_eur_kwh":0.1987,"sell_eur_kwh":0.0651,"co2_g_kwh":300.0,"baseline_w":191.0,"baseline":[[1957,1957,1957],[237,219,262],[0,-100,135],[0,-32,19]],"rest":[[197,156,214],[237,179,316],[-177,-295,-18],[191,159,210]]}');
INSERT INTO "slots" VALUES(1967439,'{"buy_eur_kwh":0.1987,"sell_eur_kwh":0.0651,"co2_g_kwh":300.0,"baseline_w":1957.0,"baseline":[[0,0,0],[268,246,309],[0,-75,129],[0,-33,17]],"rest":[[200,158,217],[268,197,400],[-260,-349,-107],[197,164,213]]}');
CREATE TABLE "state" (
   "key" TEXT PRIMARY KEY,
   "value" TEXT
);
INSERT INTO "state" VALUES('almanac','{"buy_eur_kwh":{"1967624":0.2003,"1967625":0.2003,"1967626":0.2003,"1967627":0.2003},"sell_eur_kwh":{"1967624":0.0664,"1967625":0.0664,"1967626":0.0664,"1967627":0.0664},"outdoor_c":{"1967624":5.1,"1967625":5.1,"1967626":5.1,"1967627":5.1},"irradiance_w_m2":{"1967624":0.0,"1967625":0.0,"1967626":0.0,"1967627":0.0}}');
INSERT INTO "state" VALUES('ledger','{"until":1770696000.0,"tally":null,"closed":[1967438]}');
INSERT INTO "state" VALUES('record','{"up":0.0,"down":0.0,"last_start":1770694200.0}');
INSERT INTO "state" VALUES('hvac:heat_pump','{"held":false,"hands_off_until":0.0,"taste":{"offsets":[0.0,0.0,0.0,0.0,0.0,0.0,0.0,0.0]},"on":false,"switched_at":1770696000.0,"on_w":1772.6952466116916,"push_k":0.5,"obedience":1.0,"refused_at":0.0}');
INSERT INTO "state" VALUES('water_heater:hot_water','{"held":false,"hands_off_until":0.0,"on":true,"switched_at":1770668700.0,"on_w":1933.33255409374,"cutoff":70.13333333333324,"satisfied_at":70.0,"cleaned_at":1770696000.0,"hot_s":607440.0,"too_cool":false}');
INSERT INTO "state" VALUES('battery:battery','{"held":false,"hands_off_until":0.0}');
INSERT INTO "state" VALUES('month','{"name":"2026-02","peak_w":4433.0,"peak_before_w":0.0,"energy_eur":45.3589906581,"credit_eur":2.3335240337750016}');
INSERT INTO "state" VALUES('commitment','{"slot":1967440,"baseline_w":0.0,"rest_w":200.04562918447067,"planned_w":{"heat_pump":0.0,"hot_water":0.0,"battery":-200.04562918447067},"firm":true}');
INSERT INTO "state" VALUES('wishes','{"paused":false,"left_programme":false,"away_until":null,"favour":null,"habits_since":0,"settings":{"heat_pump":{"comfort":{"min_c":19.5,"preferred_c":22,"max_c":23}}},"holds":{},"revisions":{"heat_pump":1}}');
COMMIT;
