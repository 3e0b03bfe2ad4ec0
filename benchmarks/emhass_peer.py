"""Runs in EMHASS's own environment: solves the days on standard input, and prints what that took."""

import asyncio
import json
import logging
import resource
import sys
import tempfile
import time
from pathlib import Path

import emhass
import pandas as pd
from emhass import utils
from emhass.optimization import Optimization

task = json.load(sys.stdin)
home, slots, log = task["home"], len(task["days"][0]["buy"]), logging.getLogger("peer")
battery, room, car, washer = (home[name] for name in ("battery", "room", "car", "washer"))
windows = {
    "def_total_hours": [0, car["wh"] / car["max_w"], washer["slots"] / 4],
    "def_start_timestep": [0, car["first"], 0],
    "def_end_timestep": [0, car["end"], 0],
}
options = {
    "optimization_time_step": 15,
    "num_threads": 1,
    "set_use_pv": True,
    "compute_curtailment": True,
    "set_use_battery": True,
    "set_nodischarge_to_grid": False,
    "maximum_power_from_grid": home["fuse_w"],
    "maximum_power_to_grid": home["fuse_w"],
    "battery_nominal_energy_capacity": battery["wh"],
    "battery_charge_power_max": battery["w"],
    "battery_discharge_power_max": battery["w"],
    "battery_minimum_state_of_charge": battery["min_soc"],
    "battery_maximum_state_of_charge": battery["max_soc"],
    "battery_target_state_of_charge": battery["soc"],
    "number_of_deferrable_loads": 3,
    "nominal_power_of_deferrable_loads": [room["w"], car["max_w"], washer["w"]],
    "minimum_power_of_deferrable_loads": [0, car["min_w"], 0],
    "operating_hours_of_each_deferrable_load": windows["def_total_hours"],
    "start_timesteps_of_each_deferrable_load": windows["def_start_timestep"],
    "end_timesteps_of_each_deferrable_load": windows["def_end_timestep"],
    "treat_deferrable_load_as_semi_cont": [task["on_off"], False, True],
    "set_deferrable_load_single_constant": [False, False, True],
}


async def optimiser(folder: Path) -> Optimization:
    package = Path(emhass.__file__).parent
    paths = {
        "root_path": package,
        "data_path": folder,
        "associations_path": package / "data/associations.csv",
    }
    defaults = await utils.build_config(paths, log, str(package / "data/config_defaults.json"))
    params = await utils.build_params(paths, {"time_zone": "UTC"}, defaults | options, log)
    retrieval, optimisation, plant = utils.get_yaml_parse(params, log)
    thermal = {
        "heating_rate": room["heat_k_h"],
        "cooling_constant": room["loss_per_h"],
        "start_temperature": room["start_c"],
        "min_temperatures": [room["min_c"]] * slots,
        "max_temperatures": [room["max_c"]] * slots,
    }
    optimisation["def_load_config"] = [{"thermal_config": thermal}, {}, {}]
    return Optimization(
        retrieval, optimisation, plant, "buy", "sell", "profit", paths, log, num_timesteps=slots
    )


with tempfile.TemporaryDirectory() as name:
    solver, results = asyncio.run(optimiser(Path(name))), []
    for day in task["days"]:
        frame = pd.DataFrame(day, pd.date_range("2026-03-10 12:00", periods=slots, freq="15min", tz="UTC"))
        frame["outdoor_temperature_forecast"] = frame["outdoor_c"]
        began = time.process_time()
        plan = solver.perform_naive_mpc_optim(
            frame,
            frame["pv_w"],
            frame["load_w"],
            slots,
            soc_init=battery["soc"],
            soc_final=battery["soc"],
            **windows,
        )
        results.append({"cpu_s": time.process_time() - began, "grid_w": plan["P_grid"].tolist()})
peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(json.dumps({"version": emhass.__version__, "days": results, "peak_mib": peak_mib}))
